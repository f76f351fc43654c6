"""Solve one or more runs of map again, as one map, with no odometry.

A RUN is an output folder of map or adjust, or a file or folder of static scans. Scans count from 0
through the runs in order. With several runs, the poses of each also go to a folder run_N.
"""

import argparse
import functools
import types
from pathlib import Path
from typing import Any

from jaxlidar.cli.common.cluster import add_cluster_flags, process_group
from jaxlidar.cli.common.console import DONE
from jaxlidar.cli.common.flags import read_settings
from jaxlidar.cli.common.output import publication
from jaxlidar.cli.common.poses import one_pose, open_reference, read_reference
from jaxlidar.cli.common.scans import add_reading_flags, open_scans, reading
from jaxlidar.cli.map import (
    add_products,
    add_result_flags,
    exit_code,
    result_arguments,
    result_files,
    result_inputs,
    scan_pair,
)
from jaxlidar.errors import OutputError
from jaxlidar.settings import MapSettings


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("runs", nargs="+", metavar="RUN", help="an output folder, or static scans")
    parser.add_argument(
        "--link",
        action="append",
        metavar="I:J[:POSE]",
        help="scans I and J show one place; the file has a guess at I-from-J",
    )
    parser.add_argument(
        "--unlink",
        action="append",
        metavar="I:J",
        help="remove that loop, link or step of the odometry",
    )
    add_result_flags(parser)
    add_reading_flags(parser)
    add_cluster_flags(parser)


def run(args: argparse.Namespace) -> int:
    settings = read_settings(args, MapSettings)
    given: dict[str, Any] = {
        "link": list(map(_link, args.link or ())),
        "unlink": [scan_pair("--unlink", own) for own in args.unlink or ()],
    }
    inputs = (
        {name: getattr(args, name) for name in ("runs", *given)}
        | result_inputs(args)
        | reading(args)
    )
    for run in (Path(name).resolve() for name in args.runs if args.out):
        if Path(args.out).resolve() in (run, *[run.parent] * (run / "run.json").exists()):
            raise OutputError(
                args.out, "is an input, which is never replaced; write somewhere else"
            )
    if args.reference:
        open_reference(args)  # a bad one is refused before the work

    def reference(result: Any, units: tuple[float, ...]) -> Any:
        scans = types.SimpleNamespace(
            names=[scan.name for scan in result.scans], times=result.times
        )
        return read_reference(args, scans, units)

    from jaxlidar.runtime.programs import preloading

    with process_group(args, result_files(args)) as group, preloading("adjust"):
        from jaxlidar.workflows.saved_runs.adjusting import adjust_runs
        from jaxlidar.workflows.saved_runs.saved import is_run

        runs = [name if is_run(name) else open_scans([name], args) for name in args.runs]
        adjust = functools.partial(
            adjust_runs, runs, distributed=group.size > 1, **given, **settings
        )
        if group.rank:
            adjust()
            return DONE
        with publication(args, result_files(args)) as files:
            result = adjust(**result_arguments(args, files, reference, inputs))
            add_products(args, files, result)
    return exit_code(result)


def _link(text: str) -> tuple[Any, ...]:
    first, _, rest = text.partition(":")
    second, _, file = rest.partition(":")
    return *scan_pair("--link", f"{first}:{second}"), one_pose(file) if file else None
