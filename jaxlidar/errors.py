"""The errors that jaxlidar raises on purpose. Each reads as one line: what, then why."""

import os

__all__ = ["InputError", "JaxlidarError", "OutputError"]


class JaxlidarError(Exception):
    """Base of every error that jaxlidar raises on purpose.

    Attributes:
      subject: the file, argument or setting at fault.
      cause: what is wrong with it, and the remedy where there is one.
    """

    def __init__(self, subject: str | os.PathLike[str], cause: str) -> None:
        super().__init__(os.fspath(subject), cause)
        self.subject = os.fspath(subject)
        self.cause = cause

    def __str__(self) -> str:
        return f"{self.subject}: {self.cause}"


class InputError(JaxlidarError, ValueError):
    """A file, array or setting cannot be used."""


class OutputError(JaxlidarError):
    """A result cannot be written. Whatever was there before is unchanged."""
