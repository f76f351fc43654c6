"""Parses the command line, runs one command, and turns errors into exit codes."""

import argparse
import atexit
import contextlib
import contextvars
import gc
import importlib
import os
import re
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from jaxlidar.cli.common import advice, signals
from jaxlidar.cli.common.console import BAD_INPUT, INTERRUPTED, discard, say
from jaxlidar.cli.common.output import leave
from jaxlidar.errors import InputError, JaxlidarError
from jaxlidar.runtime import cache
from jaxlidar.version import __version__

# Each is a module here with `add_flags(parser)` and `run(args) -> exit code`.
COMMANDS = (
    "demo",
    "info",
    "normals",
    "map",
    "adjust",
    "localize",
    "calibrate",
    "correct",
    "register",
    "register-urban",
    "fit-rosette",
    "register-rosette",
    "evaluate",
    "simulate",
)
_MODULES = {"fit-rosette": "rosette.fit", "register-rosette": "rosette.register"}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # `-0.8,0,1` is a value, and no flag

    def error(self, message: str) -> NoReturn:
        raise InputError(self.prog, f"{message} (see '{self.prog} --help')")


def make_parser() -> argparse.ArgumentParser:
    """The parser of every command."""
    parser = _Parser(
        prog="jaxlidar",
        description="Sharper, better-placed maps from the LiDAR you already own.",
        epilog="Exit codes: 0 done, 2 bad input, 3 it ran but can vouch for no result.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"jaxlidar {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name in COMMANDS:
        module = importlib.import_module(
            f"jaxlidar.cli.{_MODULES.get(name, name).replace('-', '_')}"
        )
        about = module.__doc__ or ""
        command = commands.add_parser(
            name, help=about.splitlines()[0], description=about, allow_abbrev=False
        )
        module.add_flags(command)
        command.set_defaults(run=module.run, actions=command._actions)
        command.usage = _without_optional_flags(command.format_usage())
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Runs `jaxlidar` and returns its exit code. Without `argv`, a stop signal ends the process."""
    try:
        args = make_parser().parse_args(argv)
        for action in args.actions:
            value = getattr(args, action.dest, action.default)
            given = None if value == action.default else value
            advice.flags.update(dict.fromkeys(action.option_strings, given))
        if "jax" not in sys.modules:  # or else a user's program, with settings of its own
            cache.keep_compilations()
            _trace_quickly()
            _share_cores()
            atexit.register(gc.freeze)  # the last collections would take half a second
        watch = contextlib.nullcontext() if argv is not None else signals.watched(leave)
        with watch, signals.handled(), cache.mending():
            return int(contextvars.copy_context().run(args.run, args))
    except JaxlidarError as error:
        say(f"error: {error}")
        return BAD_INPUT
    except MemoryError:
        say("error: out of memory; use fewer or smaller inputs")
        return BAD_INPUT
    except KeyboardInterrupt:
        if argv is None:  # Python's own exit takes a second, and can crash while JAX compiles
            leave()
        say("interrupted")
        return INTERRUPTED
    except BrokenPipeError:  # as in `jaxlidar info scan.pcd | head -1`
        discard(sys.stdout)
        return 0
    finally:
        advice.flags.clear()


def _without_optional_flags(usage: str) -> str:
    """They are listed right below it, and would hide what a command needs."""
    usage = " ".join(re.sub(r"\[-[^]]*\]", "", usage).split()[1:])
    needed = (
        r" --[a-z]+ [A-Z]+(?: \[[A-Z]+ \.\.\.\])?"  # after the files, which a list would swallow
    )
    return re.sub(needed, "", usage) + "".join(re.findall(needed, usage)) + " [flags]"


def _share_cores() -> None:
    """Idle BLAS threads would spin, and a thread that feeds the device would wait 5 ms for Python."""
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
    sys.setswitchinterval(5e-4)


def _trace_quickly() -> None:
    """Tracing is most of a cached start. It makes many small objects, and a traceback for each operation."""
    gc.set_threshold(100_000)
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
