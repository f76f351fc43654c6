"""Remove a sensor's errors from scans, and write them under their own names and formats.

The scans of a bag or a capture become PCD files.
"""

import argparse
from typing import Any

from jaxlidar.cli.common.console import DONE, progress_bar, show, warn
from jaxlidar.cli.common.output import add_output_flags, output_folder, save_result
from jaxlidar.cli.common.scans import add_scans_argument, open_scans, output_names, reading


def add_flags(parser: argparse.ArgumentParser) -> None:
    add_scans_argument(parser)
    parser.add_argument("--model", required=True, metavar="FILE", help="from jaxlidar calibrate")
    add_output_flags(parser)


def run(args: argparse.Namespace) -> int:
    import numpy as np

    from jaxlidar.io import files
    from jaxlidar.report.contents import model_sections
    from jaxlidar.report.page import Verdict
    from jaxlidar.runtime.sharding import each_scan
    from jaxlidar.workflows.depth.correction import correct
    from jaxlidar.workflows.depth.model import DepthModel

    scans, model = open_scans(args.scans, args), DepthModel.load(args.model)
    names = output_names(scans)
    notices = [f"{args.model} is the zero model, so no point moves"] * model.is_zero

    with output_folder(args, names) as folder, progress_bar(len(scans)) as bar:

        def one(item: tuple[int, Any]) -> dict[str, Any]:
            index, before = item
            after = correct(before, model)
            files.write(folder / names[index], after)
            moves = np.linalg.norm((after.points - before.points)[before.valid], axis=1)
            bar.update()
            figures = {
                "moved": np.count_nonzero(moves),
                "mean_move": moves.sum() / max(len(moves), 1),
            }
            return {"name": names[index], "points": len(moves), **figures}

        reports = list(each_scan(one, enumerate(scans)))
        mean = 1e3 * np.mean([report["mean_move"] for report in reports])
        moved, points = (sum(report[key] for report in reports) for key in ("moved", "points"))
        finding = f"{moved:,} of {points:,} returns moved. The mean over all is {mean:.1f} mm."
        caution = "The model is taken on trust: it must come from this sensor."
        headline = f"{len(scans)} scans were corrected" if moved else "No point was moved"
        verdict = Verdict(moved > 0, headline, [finding, caution], notices)
        settings = {"scans": args.scans, "model": args.model} | reading(args)
        save_result(
            folder, "correct", {"scans": reports}, settings, (verdict, model_sections(model))
        )
        warn(notices)
        show(f"{len(scans)} scans; points moved by {mean:.1f} mm on average")
    return DONE
