"""The benchmark's part on urban registration."""

import contextlib
import functools
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import jaxlidar
import urban_registration
from jaxlidar import urban
from jaxlidar.settings import UrbanSettings
from jaxlidar.workflows.urban import published
from lib import common, urban_cases


def prepare(folder: str) -> tuple[float, float]:
    """Seconds and peak gigabytes to prepare the survey in a folder."""
    return common.seconds(lambda: jaxlidar.Survey.prepare(folder).origin)[
        0
    ], common.peak_gigabytes()


def step_rows(_: Any, repeats: int) -> Iterator[common.Row]:
    """Where the time of `icp2d` goes, when the survey's edges are made anew for each simulated scan."""
    points, cases, _ = urban_cases.simulated(4, 6, common.SEED.value)
    register = urban_registration.methods(points, UrbanSettings(), True)["icp2d, edges made anew"]
    steps = {
        "the survey's edge map": (jaxlidar.Survey, "wall_edges"),
        "the scan's normals": (published, "local_planes"),
        "the scan's edge map": (urban, "edge_map"),
        "2D ICP": (published, "_by_icp"),
    }
    for case in cases:  # compiles
        register(case)
    with contextlib.ExitStack() as stack:
        times = {name: stack.enter_context(common.timed(*where)) for name, where in steps.items()}
        whole = common.seconds(lambda: [register(case) for case in cases], repeats).sum()
    seconds = {name: sum(own) for name, own in times.items()}
    seconds["the rest: thinning, gravity, height and the verdict"] = whole - sum(seconds.values())
    for name, own in seconds.items():
        yield {"step": name, "ms": 1e3 * own / repeats / len(cases), "share": own / whole}


def rows(_: Any, repeats: int) -> Iterator[common.Row]:
    """Simulated scans, each with its preprocessing; then the memory for a survey of many tiles.

    Both sides of a row keep their index of the survey, or neither does: Open3D and our `icp3d` build
    theirs in every call, and small_gicp's KD-tree is built once. Our times include the verification.
    """
    points, cases, _ = urban_cases.simulated(4, 6, common.SEED.value)
    methods = urban_registration.methods(points, UrbanSettings(), timed=True)
    for ours, peer in (
        ("icp2d, edges made anew", "icp3d"),
        ("icp2d, edges made anew", "Open3D ICP"),
        ("icp2d", "small_gicp ICP"),
        ("auto", "small_gicp GICP"),
    ):
        times = [
            list(
                common.in_turn(
                    {m: functools.partial(methods[m], c) for m in (ours, peer)}, repeats
                ).values()
            )
            for c in cases
        ]
        mine, theirs = np.mean(times, axis=0)
        yield {
            "work": ours,
            "ms": 1e3 * mine,
            "peer": peer,
            "peer ms": 1e3 * theirs,
            "times faster": theirs / mine,
        }
    copies = 1 if common.QUICK.value else -(-10_000_000 // len(points))
    with tempfile.TemporaryDirectory() as folder, common.own_process() as pool:
        for k in range(copies):
            jaxlidar.write(Path(folder, f"{k}.las"), points + 320.0 * np.array([k % 4, k // 4, 0]))
        seconds, peak = pool.submit(prepare, folder).result()
    yield {
        "work": f"preparing {copies * len(points)} points",
        "ms": 1e3 * seconds,
        "peak (GB)": peak,
    }
