"""Registration of two scans with no guess, beside KISS-Matcher followed by GICP."""

import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from absl import app, flags

import jaxlidar
from jaxlidar.host_poses import rotation_angles
from lib import common, pair_cases
from lib.pair_cases import Pair

PAIRS = flags.DEFINE_integer("pairs", 40, "Of each recording.", lower_bound=1)
STRANGERS = flags.DEFINE_integer("strangers", 100, "Pairs of different places.", lower_bound=0)
PEER = flags.DEFINE_string(
    "kiss_matcher_python", None, "A Python with kiss-matcher and small_gicp."
)
VOXELS = flags.DEFINE_list("peer_voxels", ["0.3", "0.5"], "The peer's; 0.3 is its default.")


class Outcomes(NamedTuple):
    """A method's pose, verdict and times for each pair."""

    poses: np.ndarray
    trusted: np.ndarray
    seconds: np.ndarray
    cpu_seconds: np.ndarray


def ours(pairs: list[Pair], guesses: np.ndarray | None = None) -> Outcomes:
    """From the raw points, with default settings."""
    rows = []
    for index, (source, target, _) in enumerate(pairs):
        wall, cpu = time.perf_counter(), time.process_time()
        found = jaxlidar.register(source, target, None if guesses is None else guesses[index])
        times = time.perf_counter() - wall, time.process_time() - cpu
        rows.append((found.pose, found.trusted, *times))
    return Outcomes(*map(np.array, zip(*rows, strict=True)))


def peer(pairs: list[Pair], voxel: str) -> Outcomes:
    """From the same points, in the peer's own Python."""
    script = Path(__file__).parent / "lib" / "kiss_matcher_peer.py"
    with tempfile.TemporaryDirectory() as folder:
        given, found = Path(folder, "in.npz"), Path(folder, "out.npz")
        np.savez(given, *(np.ascontiguousarray(cloud) for pair in pairs for cloud in pair[:2]))
        subprocess.run([PEER.value, script, given, found, voxel], check=True, capture_output=True)
        with np.load(found) as arrays:
            return Outcomes(*arrays.values())


def row(pairs: list[Pair], found: Outcomes) -> common.Row:
    """A pose is wrong if it is 1 m or 3 degrees off, or joins two places."""
    metres = degrees = np.full(len(pairs), np.inf)
    if pairs[0].truth is not None:
        errors = np.linalg.inv(np.array([pair.truth for pair in pairs])) @ found.poses
        metres, degrees = (
            np.linalg.norm(errors[:, :3, 3], axis=1),
            np.degrees(rotation_angles(errors)),
        )
    is_right = (metres < 0.3) & (degrees < 1)
    return {
        "pairs": len(pairs),
        "within 0.3 m and 1 deg": int(is_right.sum()),
        "trusted": int(found.trusted.sum()),
        "trusted, not within": int(np.sum(found.trusted & ~is_right)),
        "trusted and wrong": int(np.sum(found.trusted & ((metres > 1) | (degrees > 3)))),
        "ms": 1e3 * np.median(found.seconds),
        "CPU ms": 1e3 * np.median(found.cpu_seconds),
    }


def main(_: list[str]) -> None:
    report, seed = common.Report("pair_registration"), common.SEED.value
    if common.QUICK.value or not (data := common.real_data()):
        sets = {"simulated office": list(pair_cases.simulated(2, seed))}
    else:
        sets = {
            name: list(pair_cases.of_one_place(data, name, PAIRS.value, seed))
            for name in pair_cases.RECORDINGS
        }
        if STRANGERS.value:
            sets["different places"] = list(pair_cases.of_two_places(data, STRANGERS.value, seed))
    for name, pairs in sets.items():
        found = {"jaxlidar": ours(pairs)}
        if pairs[0].truth is None:  # the most tempting wrong guess is the best wrong pose
            found["jaxlidar, with that pose as a guess"] = ours(pairs, found["jaxlidar"].poses)
        for voxel in VOXELS.value if PEER.value else ():
            found[f"KISS-Matcher and GICP, {voxel} m"] = peer(pairs, voxel)
        report.table(name, [{"method": key, **row(pairs, one)} for key, one in found.items()])


if __name__ == "__main__":
    app.run(main)
