"""Our own objects as JSON and arrays, for a checkpoint. Only the same source code can read one back.

Nothing in a snapshot is run: it can name only this package's classes, whose attributes are set directly.
"""

import collections
import importlib
import re
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

_STACKED = 8  # items of a list from which they are stored as columns


class Snapshot:
    """Turns objects into JSON's types and `arrays`, or back. The `known` objects go by their names."""

    def __init__(
        self, known: Mapping[str, Any], arrays: Mapping[str, np.ndarray] | None = None
    ) -> None:
        self.arrays, self._known = dict(arrays or {}), known
        self._names = {id(value): name for name, value in known.items()}

    def frozen(self, value: Any) -> Any:
        """A copy of it, which later changes leave alone."""
        if value is None or type(value) in (bool, int, float, str):
            return value
        if id(value) in self._names:
            return ["known", self._names[id(value)]]
        if isinstance(value, jax.Array):
            return ["device", self._kept(jax.device_get(value))]
        if isinstance(value, np.ndarray | np.generic):
            return ["array" if isinstance(value, np.ndarray) else "scalar", self._kept(value)]
        if type(value) is list:
            return self._frozen_list(value)
        if type(value) in (tuple, collections.deque):
            return [
                type(value).__name__,
                list(map(self.frozen, value)),
                getattr(value, "maxlen", None),
            ]
        kind = f"{type(value).__module__}:{type(value).__qualname__}"
        _class(kind)
        parts = value._asdict() if hasattr(value, "_asdict") else vars(value)
        return ["object", kind, {name: self.frozen(part) for name, part in parts.items()}]

    def thawed(self, frozen: Any) -> Any:
        """The inverse of `frozen`."""
        match frozen:
            case ["known", name]:
                return self._known[name]
            case ["device", key]:
                return jax.device_put(self.arrays[key])
            case ["array", key]:
                return self.arrays[key]
            case ["scalar", key]:
                return self.arrays[key][()]
            case ["rows", key]:
                return list(self.arrays[key])
            case ["list", items]:
                return list(map(self.thawed, items))
            case ["tuple", items, _]:
                return tuple(map(self.thawed, items))
            case ["deque", items, longest]:
                return collections.deque(map(self.thawed, items), longest)
            case ["columns", kind, columns]:
                return [
                    _class(kind)._make(row) for row in zip(*map(self.thawed, columns), strict=True)
                ]
            case ["object", kind, parts]:
                made, values = (
                    _class(kind),
                    {name: self.thawed(part) for name, part in parts.items()},
                )
                if issubclass(made, tuple):
                    return tuple.__new__(made, values.values())
                found = object.__new__(made)
                vars(found).update(values)
                return found
        return frozen

    def _frozen_list(self, items: list[Any]) -> Any:
        kinds = set(map(type, items))
        if len(items) >= _STACKED and len(kinds) == 1 and hasattr(kind := kinds.pop(), "_fields"):
            columns = [self.frozen(list(column)) for column in zip(*items, strict=True)]
            return ["columns", f"{kind.__module__}:{kind.__qualname__}", columns]
        is_numpy = len(items) >= _STACKED and all(
            isinstance(i, np.ndarray | np.generic) for i in items
        )
        if is_numpy and len({item.shape for item in items}) == 1:
            return ["rows", self._kept(items)]
        return ["list", list(map(self.frozen, items))]

    def _kept(self, array: Any) -> str:
        self.arrays[key := str(len(self.arrays))] = np.array(array)
        return key


def _class(name: str) -> Any:
    if not (match := re.fullmatch(r"(jaxlidar(?:\.[a-z][a-z0-9_]*)+):(\w+)", name)):
        raise TypeError(f"a snapshot cannot hold a {name}")
    found = getattr(importlib.import_module(match[1]), match[2])
    if not isinstance(found, type) or found.__module__ != match[1]:
        raise TypeError(f"a snapshot cannot hold a {name}")
    return found
