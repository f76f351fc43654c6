"""absl flags for the fields of a settings dataclass."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from absl import flags

Settings = TypeVar("Settings")

_DEFINE: dict[Any, Any] = {
    bool: flags.DEFINE_bool,
    int: flags.DEFINE_integer,
    int | None: flags.DEFINE_integer,
}


def define_settings(kind: type[Settings], names: Sequence[str]) -> Callable[[], Settings]:
    """Defines a flag for each named field. Call the result once the flags are parsed."""
    fields, holders = {field.name: field for field in dataclasses.fields(kind)}, {}  # type: ignore[arg-type]
    for name in names:
        field = fields[name]
        define = _DEFINE.get(field.type, flags.DEFINE_float)
        holders[name] = define(name, field.default, field.metadata["help"])
    return lambda: kind(**{name: holder.value for name, holder in holders.items()})
