"""The benchmark's parts on the user's clock: whole processes."""

import functools
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import jaxlidar
from lib import common

# The command itself, which says when its first scan is done and stops there.
_TO_FIRST_SCAN = """
import contextlib, os, sys
from jaxlidar.cli import main, map
map.scan_progress = lambda _: contextlib.nullcontext(lambda _: os._exit(0))
main.main(sys.argv[1:])
sys.exit("no scan was mapped")
"""


def rows(recordings: common.Recordings, repeats: int) -> Iterator[common.Row]:
    """The second `jaxlidar map --noadjust` and `kiss_icp_pipeline` in turn, on the same `.bin` files.

    Those are what KISS-ICP reads fastest. It writes poses; we also write a map and a report.
    """
    return _beside("kiss_icp_pipeline", ["--noadjust"], recordings, repeats)


def adjustment_rows(recordings: common.Recordings, repeats: int) -> Iterator[common.Row]:
    """The second `jaxlidar map` with default flags, and `kiss_slam_pipeline`, likewise."""
    return _beside("kiss_slam_pipeline", [], recordings, repeats)


def _beside(
    peer: str, flags: list[str], recordings: common.Recordings, repeats: int
) -> Iterator[common.Row]:
    ratios, python = [], Path(sys.executable)
    with tempfile.TemporaryDirectory() as scratch:
        run = functools.partial(functools.partial, _run, scratch)
        for name, (folder, _) in recordings.items():
            scans = _as_bins(folder, Path(scratch, name))
            commands = {
                " ".join(["map", *flags, "(s)"]): run(
                    python, "-m", "jaxlidar", "map", scans, *flags
                ),
                f"{peer} (s)": run(python.with_name(peer), scans),
            }
            times = common.in_turn(commands, repeats)
            ours, theirs = times.values()
            ratios.append(ours / theirs)
            yield {"recording": name, **times, "ratio": ratios[-1]}
            shutil.rmtree(Path(scratch, "runs"))
    yield {"recording": "geometric mean", "ratio": np.exp(np.mean(np.log(ratios)))}


def startup_rows(recordings: common.Recordings, repeats: int) -> Iterator[common.Row]:
    """From starting `jaxlidar map` to its first scan, with an empty cache and then with its own."""
    name, (folder, _) = next(iter(recordings.items()))
    with tempfile.TemporaryDirectory() as scratch:
        python = functools.partial(_run, scratch, sys.executable, "-c")
        start = functools.partial(python, _TO_FIRST_SCAN, "map", folder.resolve())
        first = common.seconds(start)[0]
        times = common.in_turn({"cached": start, "jax": lambda: python("import jax")}, repeats)
    yield {
        "recording": name,
        "first start (s)": first,
        "cached start (s)": times["cached"],
        "import jax (s)": times["jax"],
        "ratio": times["cached"] / times["jax"],
    }


def _run(scratch: str, *command: str | Path) -> None:
    """In `scratch`, which also holds the cache. Exit code 3 is a result with a break."""
    plain = {key: value for key, value in os.environ.items() if "_CACHE" not in key}
    environment = plain | {"XDG_CACHE_HOME": scratch}
    done = subprocess.run(command, cwd=scratch, env=environment, capture_output=True, text=True)
    if done.returncode not in (0, 3):
        raise RuntimeError(f"{command[0]} failed: {done.stderr}")


def _as_bins(source: Path, folder: Path) -> Path:
    folder.mkdir()
    scans = jaxlidar.read_sequence(source)
    for index, scan in enumerate(scans):
        rows = np.pad(scan.points[scan.valid], ((0, 0), (0, 1)))
        rows.astype(np.float32).tofile(folder / f"{index:06}.bin")
    if scans.times is not None:
        np.savetxt(folder / "times.txt", scans.times, "%.6f")
    return folder
