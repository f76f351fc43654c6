"""Flags made from settings dataclasses, so that each default and its meaning is written once."""

import argparse
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

from jaxlidar.errors import InputError


def add_settings(parser: Any, defaults: Any) -> None:
    """A flag for each field of `defaults`, spelled with hyphens; underscores work too."""
    for field in dataclasses.fields(defaults):
        default, meaning = getattr(defaults, field.name), field.metadata["help"]
        options: dict[str, Any] = {"dest": field.name, "default": default}
        if field.type is bool:
            options["action"] = "store_false" if default else "store_true"
            name, meaning = (
                (f"no{field.name}", f"do not {meaning}") if default else (field.name, meaning)
            )
        else:
            name = field.name
            meaning += (
                ""
                if default is None
                else f" (default: {round(default, 4) if field.type is float else default})"
            )
            if "choices" in field.metadata:
                choices = field.metadata["choices"]
                options |= {"choices": choices, "type": spelled(choices)}
            elif field.type == str | None:
                options["metavar"] = field.metadata["metavar"]
            else:
                whole = field.type in (int, int | None)
                options |= {"type": int if whole else float, "metavar": "N" if whole else "X"}
        parser.add_argument(_flag(name), help=meaning.replace("%", "%%"), **options)
        if field.type is bool and default:
            parser.add_argument(f"--no-{field.name}", help=argparse.SUPPRESS, **options)
        if "_" in name:
            parser.add_argument(f"--{name}", help=argparse.SUPPRESS, **options)


def read_settings(args: argparse.Namespace, kind: Any) -> dict[str, Any]:
    """The checked values of the flags that `add_settings` made for the dataclass `kind`."""
    values = {field.name: getattr(args, field.name) for field in dataclasses.fields(kind)}
    try:
        kind(**values)
    except InputError as error:
        raise InputError(_flag(error.subject), error.cause) from error
    return values


def spelled(choices: Sequence[str]) -> Callable[[str], str]:
    """Reads a choice in any case and with any separators, such as VLP-16 for vlp16."""

    def letters(word: str) -> str:
        return "".join(filter(str.isalnum, word.lower()))

    return lambda word: next((c for c in choices if letters(c) == letters(word)), word)


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
