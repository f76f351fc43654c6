"""Shape checks for the public functions. They run when a function is traced, and cost nothing after."""

from typing import Any

import chex
import numpy as np

from jaxlidar.errors import InputError


def check_shapes(**arguments: tuple[Any, str]) -> None:
    """Refuses arguments whose shapes are not as written: `points=(points, "n 3")`.

    A name stands for the same size wherever it occurs, and a leading `*name` for the same leading
    axes, however many. An argument that is None is left alone.
    """
    sizes: dict[str, Any] = {}
    for name, (array, pattern) in arguments.items():
        if array is None:
            continue
        shape, axes, known = np.shape(array), pattern.split(), dict(sizes)
        leading: tuple[int, ...] = ()
        if axes and axes[0].startswith("*"):
            leading = sizes.setdefault(axes[0], shape[: max(len(shape) - len(axes) + 1, 0)])
            axes = axes[1:]
        found = (*shape[len(leading) :], *[-1] * len(axes))
        trailing = [
            int(axis) if axis.isdigit() else sizes.setdefault(axis, size)
            for axis, size in zip(axes, found, strict=False)
        ]
        try:
            chex.assert_shape(np.broadcast_to(False, shape), (*leading, *trailing))
        except AssertionError as error:
            given = [f"{axis} = {known[axis]}" for axis in pattern.split() if axis in known]
            where = f" with {', '.join(given)}" if given else ""
            wanted = ", ".join(pattern.split())
            raise InputError(name, f"must have shape ({wanted}){where}, not {shape}") from error
