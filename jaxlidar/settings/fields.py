"""A setting's help text and limits, and the check of those limits."""

import dataclasses
import math
import numbers
import os
from typing import Any

from jaxlidar.errors import InputError


def setting(default: Any, meaning: str, **limits: Any) -> Any:
    """A field with its help text and limits: `above`, `least`, `below`, `most` or `choices`.

    A field of text has a `metavar` for its flag.
    """
    return dataclasses.field(default=default, metadata={"help": meaning, **limits})


def deskew_setting() -> Any:
    """The field that mapping and calibration share."""
    return setting(
        "times",
        "undo the motion during a sweep: by the points' times or else as the map shows, by azimuth, or not",
        choices=("times", "azimuth", "off"),
    )


class Checked:
    """Refuses values outside a field's limits, when a dataclass is made."""

    def __post_init__(self: Any) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if (value is not None or field.default is not None) and (fault := _fault(field, value)):
                raise InputError(field.name, f"must be {fault}, not {value!r}")


def _fault(field: dataclasses.Field[Any], value: Any) -> str | None:
    limits = field.metadata
    if "choices" in limits:
        return None if value in limits["choices"] else f"one of {', '.join(limits['choices'])}"
    if field.type == str | None:
        return None if isinstance(value, str | os.PathLike) else "text"
    if field.type is bool:
        return None if value in (True, False) else "True or False"
    if field.type in (int, int | None) and not isinstance(value, numbers.Integral):
        return "a whole number"
    if not isinstance(value, numbers.Real) or not math.isfinite(value):
        return "a finite number"
    for key, words, holds in (
        ("above", "above", lambda limit: value > limit),
        ("least", "at least", lambda limit: value >= limit),
        ("below", "below", lambda limit: value < limit),
        ("most", "at most", lambda limit: value <= limit),
    ):
        if key in limits and not holds(limits[key]):
            return f"{words} {limits[key]}"
    return None
