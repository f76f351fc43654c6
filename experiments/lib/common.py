"""The flags, timing and tables that the experiments share."""

import concurrent.futures
import contextlib
import functools
import json
import multiprocessing
import os
import platform
import resource
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
from absl import flags, logging

import jaxlidar
from jaxlidar.io import recover_grid
from jaxlidar.io.outputs.results import to_json

SEED = flags.DEFINE_integer("seed", 0, "Seed of the simulated scenes and their noise.")
OUT = flags.DEFINE_string("out", None, "Folder for the results (default: a new one in runs/).")
QUICK = flags.DEFINE_bool("quick", False, "A small run, to see that the script works.")
DATA = flags.DEFINE_string(
    "data",
    os.environ.get("JAXLIDAR_DATA"),
    "Folder of the real recordings (default: $JAXLIDAR_DATA, or else ../shared/data).",
)

RECORDINGS = {
    "kitti": "kitti/velodyne",
    "courtyard": "courtyard/scans",
    "nuscenes": "nuscenes/scans",
    "hilti": "hilti/scans",
}

Row = Mapping[str, Any]
Recordings = dict[str, tuple[Path, np.ndarray]]  # scans and their true poses


def real_data() -> Path | None:
    """The real recordings, or None with a warning."""
    folder = Path(DATA.value or Path(__file__).resolve().parents[3] / "shared" / "data")
    if (folder / "kitti").is_dir():
        return folder
    logging.warning("No recordings in %s, so only simulated results follow; see --data.", folder)
    return None


def as_grid(cloud: jaxlidar.Cloud) -> tuple[np.ndarray, np.ndarray]:
    """A scan's (H, W, 3) float32 points, and which are returns."""
    grid = recover_grid(cloud)
    if grid is None:
        raise jaxlidar.InputError(cloud.name, "has no beam grid")
    index = grid.index()
    return np.where(index[..., None] >= 0, cloud.points[index], 0).astype(np.float32), index >= 0


def seconds(work: Callable[[], Any], repeats: int = 1) -> np.ndarray:
    """The wall time of each of several calls, with the device's work waited for."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        jax.block_until_ready(work())
        times.append(time.perf_counter() - start)
    return np.array(times)


def warm_median(work: Callable[[], Any], repeats: int) -> float:
    """The median wall time of the calls after the first, which compiles."""
    return float(np.median(seconds(work, repeats + 1)[1:]))


def in_turn(
    works: Mapping[str, Callable[[], Any]], rounds: int, calls: int = 1
) -> dict[str, float]:
    """The median wall time of each, taking turns so that all meet the same machine."""
    times = [[seconds(work, calls) for work in works.values()] for _ in range(1 + rounds)]
    return dict(zip(works, np.median(times[1:], axis=(0, 2)).tolist(), strict=True))


@contextlib.contextmanager
def timed(owner: Any, name: str) -> Iterator[list[float]]:
    """The wall time of each call of a function of this module or class, while the block lasts."""
    function, times = getattr(owner, name), list[float]()

    def call(*args: Any) -> Any:
        start, result = time.perf_counter(), function(*args)
        times.append(time.perf_counter() - start)
        return result

    with mock.patch.object(owner, name, call):
        yield times


def peak_gigabytes() -> float:
    """Of this process."""
    status = Path("/proc/self/status")
    if status.exists():  # Linux's getrusage would count the parent's peak too
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e6
    )


def own_process() -> concurrent.futures.Executor:
    """A fresh interpreter that compiles everything anew."""
    fresh = functools.partial(_set_option, "jax_enable_compilation_cache", False)
    return concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), fresh)


def _set_option(name: str, value: Any) -> None:
    jax.config.update(name, value)


class Report:
    """Prints tables, and keeps them in `tables.md` and `tables.json`."""

    def __init__(self, name: str) -> None:
        self.folder = Path(OUT.value or Path("runs", f"{name}-{time.strftime('%Y%m%d-%H%M%S')}"))
        self.folder.mkdir(parents=True, exist_ok=True)
        self._tables: dict[str, Any] = {}
        device = jax.devices()[0].device_kind
        self._text = (
            f"{os.cpu_count()} {platform.machine()} cores; JAX {jax.__version__} on {device}\n"
        )
        print(self._text)

    def table(self, title: str, rows: Sequence[Row]) -> None:
        """Adds a table whose columns are the rows' keys."""
        columns = list(dict.fromkeys(key for row in rows for key in row))
        cells = [
            columns,
            ["---"] * len(columns),
            *([_cell(r.get(c)) for c in columns] for r in rows),
        ]
        text = f"\n## {title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in cells)
        print(text, flush=True)
        self._text += text
        self._tables[title] = json.loads(to_json(rows))
        (self.folder / "tables.md").write_text(self._text, "utf-8")
        (self.folder / "tables.json").write_text(to_json(self._tables), "utf-8")

    def figure(self, name: str, figure: Any) -> None:
        """Saves a Matplotlib figure."""
        figure.savefig(self.folder / f"{name}.png", dpi=110, bbox_inches="tight")
        print(f"wrote {self.folder / name}.png")


def _cell(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return f"{value:.0f}" if abs(float(value)) >= 100 else f"{value:.3g}"
    return "" if value is None else str(value)
