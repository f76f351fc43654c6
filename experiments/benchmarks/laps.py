"""The benchmark's part on the memory of long runs."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from absl import flags

import jaxlidar
from lib import common

LAP = flags.DEFINE_string("lap", "nclt", "The long recording that the part `laps` repeats.")
LENGTHS = flags.DEFINE_list("lap_scans", ["3600", "36000"], "The scans of each of its runs.")

_WARM_UP = 40  # scans of a first run, which fills the cache of kernels
# A process inherits its parent's peak, so a small one stands between.
_PEAK_OF = """
import resource, subprocess, sys
code = subprocess.call(sys.argv[1:], stdout=subprocess.DEVNULL)
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print(peak * (1 if sys.platform == "darwin" else 1024) / 1e9)
sys.exit(code)
"""


def rows(recordings: common.Recordings, _: int) -> Iterator[common.Row]:
    """`jaxlidar map` on a recording played to and fro, in a fresh process for each length."""
    name, (folder, _poses) = next(iter(recordings.items()))
    paths = [Path(path).resolve() for path in jaxlidar.read_sequence(folder).paths]
    lap, peaks = paths + paths[-2:0:-1], []
    _mapped(lap, _WARM_UP)
    for scans in (10, 30) if common.QUICK.value else map(int, LENGTHS.value):
        peak, seconds, result = _mapped(lap, scans)
        peaks.append(peak)
        yield {
            "recording": name,
            "scans": scans,
            "peak (GB)": peak,
            "to the first's": peak / peaks[0],
            "seconds": seconds,
            "map points": result["map_points"],
            "worst seam (m)": (result["accuracy"]["seams"] or {}).get("worst"),
            "trusted": result["trusted"],
        }


def _mapped(lap: list[Path], scans: int) -> tuple[float, float, dict]:
    """The peak in gigabytes, the seconds, and `result.json`."""
    with tempfile.TemporaryDirectory() as scratch:
        links, out = Path(scratch, "scans"), Path(scratch, "out")
        links.mkdir()
        for index in range(scans):
            path = lap[index % len(lap)]
            (links / f"{index:06}{path.suffix}").symlink_to(path)
        command = sys.executable, "-m", "jaxlidar", "map", links, "--out", out
        start = time.perf_counter()
        done = subprocess.run(
            [sys.executable, "-c", _PEAK_OF, *command], capture_output=True, text=True
        )
        seconds = time.perf_counter() - start
        if done.returncode not in (0, 3):  # 3 is a result that is not trusted
            raise RuntimeError(f"jaxlidar map failed: {done.stderr}")
        return float(done.stdout), seconds, json.loads((out / "result.json").read_text())
