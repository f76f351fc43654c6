"""Write a scan with a normal for each point, in the scan's own order.

A point with no reliable normal gets (0, 0, 0). If --out is a folder, every scan of a recording is
written to it, and the scans are shared among the devices.
"""

import argparse
import dataclasses
from pathlib import Path
from typing import Any

from jaxlidar.cli.common.cluster import (
    Output,
    Spool,
    add_cluster_flags,
    late_publication,
    process_group,
)
from jaxlidar.cli.common.console import DONE, UNTRUSTED, say, show, warn
from jaxlidar.cli.common.flags import add_settings, read_settings
from jaxlidar.cli.common.output import add_overwrite_flag, save_result
from jaxlidar.cli.common.scans import add_reading_flags, open_scans, output_names, reading
from jaxlidar.errors import InputError
from jaxlidar.settings import NormalSettings


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "scan", metavar="SCAN", help="a cloud; or a folder, quoted glob, bag or capture"
    )
    parser.add_argument(
        "--out",
        required=True,
        metavar="FILE",
        help=".ply, .pcd, .las, .laz, .npy, .npz or .csv; or a folder",
    )
    add_overwrite_flag(parser)
    add_settings(parser, NormalSettings())
    add_reading_flags(parser, one_scan=True)
    add_cluster_flags(parser)


def run(args: argparse.Namespace) -> int:
    settings = read_settings(args, NormalSettings)
    if not Path(args.out).suffix or Path(args.out).is_dir():
        if args.scan_index is not None:
            raise InputError("--scan-index", "picks one scan, so --out must be a file")
        return _every_scan(args, settings)
    if args.distributed or args.coordinator:
        raise InputError("--out", "must be a folder for several processes")
    return _one_scan(args, settings)


def _one_scan(args: argparse.Namespace, settings: dict[str, Any]) -> int:
    from jaxlidar.cli.common.replacing import Guard
    from jaxlidar.io import files
    from jaxlidar.io.outputs import provenance
    from jaxlidar.io.sequence import read

    files.writer_for(args.out)
    cloud = read(args.scan, args.scan_index, **reading(args))
    Guard(args).check_file(Path(args.out), lambda path: _is_with_normals(path, cloud))
    if not cloud.valid.any():
        raise InputError(args.scan, "holds no returns")
    report, cloud = _with_normals(cloud, settings)
    warn(report["notices"])
    files.write(args.out, cloud, overwrite=args.overwrite)
    provenance.note_file(Path(args.out))
    show(f"{report['normals']} of {report['points']} returns have a normal ({report['method']})")
    if not report["normals"]:
        say(f"{args.scan}: no point lies on a surface that could be fitted")
    return DONE if report["normals"] else UNTRUSTED


def _is_with_normals(path: Path, cloud: Any) -> bool:
    """Whether a file is this very scan, with normals added and nothing else."""
    import numpy as np

    from jaxlidar.io.sequence import read

    try:
        other = read(path)
    except InputError:
        return False
    return (
        cloud.normals is None
        and other.normals is not None
        and len(other) == len(cloud)
        and (path.suffix.lower() in (".las", ".laz") or other.fields.keys() <= cloud.fields.keys())
        and np.allclose(other.points[cloud.valid], cloud.points[cloud.valid], rtol=0, atol=1e-3)
    )


def _every_scan(args: argparse.Namespace, settings: dict[str, Any]) -> int:
    from jaxlidar.io.sequence import read
    from jaxlidar.report.contents import cloud_section
    from jaxlidar.report.page import Verdict
    from jaxlidar.runtime.sharding import each_scan

    scans = open_scans([args.scan], args)
    names = output_names(scans, unfit=(".bin",))

    def work(rows: range) -> Any:
        return each_scan(lambda cloud: _with_normals(cloud, settings), scans.some(rows))

    with late_publication(args, names) as files:
        with process_group(args, names) as group:
            spool = Spool(group, names, work, files)
        normals, points = (
            sum(report[key] for report in spool.reports) for key in ("normals", "points")
        )
        if group.rank == 0:
            folder = spool.write()
            notices = list(dict.fromkeys(n for report in spool.reports for n in report["notices"]))
            summary = f"{normals} of {points} returns in {len(scans)} scans have a normal"
            about = ["A return gets none unless it lies on a surface."]
            verdict = Verdict(normals > 0, summary, about, notices)
            sections = [cloud_section("The first scan", read(folder / names[0]))]
            findings = {"trusted": normals > 0, "scans": spool.reports}
            used = settings | {"scan": args.scan} | reading(args)
            save_result(folder, "normals", findings, used, (verdict, sections))
            warn(notices)
            show(summary)
    return DONE if normals else UNTRUSTED


def _with_normals(cloud: Any, settings: dict[str, Any]) -> Output:
    from jaxlidar.workflows.normals.estimation import estimate_normals

    found = estimate_normals(cloud, **settings)
    counts = {"points": cloud.valid.sum(), "normals": found.valid.sum()}
    report = {"name": cloud.name, **counts, "method": found.method, "notices": found.notices}
    return Output(report, dataclasses.replace(cloud, normals=found.normals))
