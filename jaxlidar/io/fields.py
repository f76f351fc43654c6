"""The check on the arrays of a frozen dataclass that users can build themselves."""

from typing import Any

import numpy as np

from jaxlidar.errors import InputError


def take_array(
    owner: Any, field: str, shape: tuple[int | None, ...], may_be_nan: bool = False
) -> np.ndarray:
    """Makes a field a float64 array of this shape, in which None is any length."""
    try:
        values = np.asarray(getattr(owner, field), np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(owner.name, f"{field} must be an array of numbers") from error
    sizes = zip(shape, values.shape, strict=False)
    if values.ndim != len(shape) or any(wanted not in (None, size) for wanted, size in sizes):
        wanted = str(shape).replace("None", "K")
        raise InputError(owner.name, f"{field} must have shape {wanted}, not {values.shape}")
    if not np.all(np.isfinite(values) | (may_be_nan & np.isnan(values))):
        raise InputError(owner.name, f"{field} must be finite")
    object.__setattr__(owner, field, values)
    return values
