"""The benchmark's part on calibration."""

import functools
import itertools
import time
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxlidar
from jaxlidar import depth, sim
from jaxlidar.metrics import ate
from jaxlidar.runtime.sharding import each_scan
from jaxlidar.settings import CalibrationSettings
from jaxlidar.workflows.depth import fit_published
from jaxlidar.workflows.depth.pose_solver import settled
from jaxlidar.workflows.depth.sequences import load_sequences
from lib import biased, common

_LAP = 125  # scans


def step_seconds(scans: Any, poses: np.ndarray, repeats: int) -> tuple[float, float]:
    """One round of the adjustment, patches included, and one step of the published one with every centre."""
    settings = CalibrationSettings(centres=10**9)
    thin = functools.partial(fit_published.thin, settings)
    (sequence,), sizes = load_sequences(scans, poses, lambda: None, thin=thin)
    rounds: list[None] = []
    arguments = sequence.scans, 2 * sizes.voxel_size, "scan", lambda: rounds.append(None)
    ours = common.seconds(lambda: settled(*arguments), repeats).sum() / len(rounds)

    roles = np.array([fit_published.TRAIN])
    problem = fit_published.make_problem(sequence.scans, roles, settings)
    adam = fit_published.adam(1e-3)
    state = depth.init(depth.Params(np.zeros(2), jnp.zeros((len(poses) - 1, 6))), adam)
    objective = fit_published.objective(depth.polynomial, depth.min_eigenvalue_loss)
    theirs = functools.partial(fit_published.take_step, state, problem, objective, adam)
    return ours, common.warm_median(theirs, repeats)


def long_calibration(scans: int) -> common.Row:
    """A simulated run of 16 beams, lap after lap, with every pose off by 1 cm and 0.05 degrees.

    The scans of one lap are cast beforehand, and each later lap adds noise of its own to them.
    """
    lap = sim.simulate("ring_corridor", sensor="vlp16", scans=_LAP, step=0.64, bias=-0.03, noise=0)
    exact, truth = [sweep.points for sweep in lap], lap.poses[np.arange(scans) % _LAP]

    class Points:
        def __len__(self) -> int:
            return scans

        def __getitem__(self, index: int) -> np.ndarray:
            points = exact[range(scans)[index] % _LAP]
            ranges = np.linalg.norm(points, axis=-1, keepdims=True) + 1e-3
            noise = np.random.default_rng(index).standard_normal(ranges.shape, np.float32)
            return points * (1 + 0.01 * noise / ranges)

    lazy: Any = Points()
    start, wall, cpu = (
        biased.disturbed(truth, 0.01, 0.05, 0),
        time.perf_counter(),
        time.process_time(),
    )
    result = jaxlidar.calibrate(lazy, start)
    return {
        "simulated scans": scans,
        "seconds": time.perf_counter() - wall,
        "CPU seconds": time.process_time() - cpu,
        "peak (GB)": common.peak_gigabytes(),
        "ATE before (mm)": 1e3 * ate(start, truth),
        "ATE after (mm)": 1e3 * ate(result.poses, truth),
    }


def long_rows(_: common.Recordings, __: int) -> Iterator[common.Row]:
    """Time, with compiling, and memory, each in a process of its own."""
    for scans in (20,) if common.QUICK.value else (500, 5000):
        with common.own_process() as pool:
            yield pool.submit(long_calibration, scans).result()


def whole_rows(recordings: common.Recordings, repeats: int) -> Iterator[common.Row]:
    """`calibrate` from the poses of `map`, beside `map`, on whole recordings."""
    for name, (folder, _) in recordings.items():
        poses = jaxlidar.build_map(folder).poses
        works: dict[str, Any] = {
            "map (s)": functools.partial(jaxlidar.build_map, folder),
            "calibrate (s)": functools.partial(jaxlidar.calibrate, folder, poses),
        }
        times = common.in_turn(works, repeats)
        ratio = times["calibrate (s)"] / times["map (s)"]
        yield {"recording": name, **times, "calibrate / map": ratio}


def corrected(paths: Any, model: jaxlidar.DepthModel) -> int:
    """Reads and corrects, as the command does."""
    return sum(map(len, each_scan(lambda path: jaxlidar.correct(path, model), paths)))


def rows(recordings: common.Recordings, repeats: int) -> Iterator[common.Row]:
    """On the first 20 scans of each recording."""
    model = jaxlidar.DepthModel(depth.scaled_polynomial, np.array([0, -0.001]))
    for name, (folder, poses) in itertools.islice(recordings.items(), 2):
        paths, poses = jaxlidar.read_sequence(folder).paths[:20], poses[:20]
        ours, published = step_seconds(paths, poses, repeats)
        works: dict[str, Any] = {
            "map": functools.partial(jaxlidar.build_map, paths),
            "calibrate": functools.partial(jaxlidar.calibrate, paths, poses),
            "correct": functools.partial(corrected, paths, model),
        }
        mapping, calibration, correction = common.in_turn(works, repeats).values()
        yield {
            "recording": name,
            "ms a step": 1e3 * ours,
            "published step / ours": published / ours,
            "calibrate / map": calibration / mapping,
            "correct / map": correction / mapping,
        }
