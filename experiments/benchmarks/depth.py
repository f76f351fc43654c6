"""The benchmark's part on calibration."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxlidar
from jaxlidar import depth, sim
from jaxlidar.depth import evidence
from jaxlidar.runtime.kernels import kernel
from jaxlidar.runtime.sharding import each_scan
from jaxlidar.settings import CalibrationSettings
from jaxlidar.workflows.depth import fit_published
from jaxlidar.workflows.depth.patch_shards import on_devices, whitened_loss
from jaxlidar.workflows.depth.sequences import load_sequences
from jaxlidar.workflows.depth.solver import LBFGS, Solver
from lib import common


def step_seconds(scans: Any, poses: np.ndarray, repeats: int) -> tuple[float, float]:
    """One optimiser step of the default method, and of the published one with every centre."""
    settings = CalibrationSettings(centres=10**9)
    thin = functools.partial(fit_published.thin, settings)
    (sequence,), sizes = load_sequences(scans, poses, lambda: None, thin=thin)
    size, zeros, mesh = 2 * sizes.voxel_size, np.zeros(4), sequence.scans.processes.mesh
    solver = Solver(sequence.scans, "scan", depth.models.both_polynomials, zeros, size)
    found = solver.patches(size)
    whole = evidence.total(solver.folds(found), 4)
    start, basis, _ = evidence.whitening(whole, evidence.Candidate(zeros == 0, zeros))
    data, _ = on_devices(found.patches, start, basis, mesh, 4)
    state = depth.init(np.zeros(len(data.start)), LBFGS)
    step = kernel(depth.step, static_argnums=(2, 3))
    ours = functools.partial(step, state, data, whitened_loss(mesh), LBFGS)

    roles = np.array([fit_published.TRAIN])
    problem = fit_published.make_problem(sequence.scans, roles, settings)
    adam = fit_published.adam(1e-3)
    state = depth.init(depth.Params(np.zeros(2), jnp.zeros((len(poses) - 1, 6))), adam)
    objective = fit_published.objective(depth.polynomial, depth.min_eigenvalue_loss)
    theirs = functools.partial(fit_published.take_step, state, problem, objective, adam)
    return common.warm_median(ours, 10 * repeats), common.warm_median(theirs, repeats)


def long_calibration(scans: int) -> tuple[float, float]:
    """Seconds, with compiling, and peak gigabytes for a simulated run of 64 beams."""
    recording = sim.simulate("ring_corridor", sensor="os0_64", scans=scans, step=0.16, bias=-0.03)

    class Points:
        def __len__(self) -> int:
            return len(recording)

        def __getitem__(self, index: int) -> Any:
            return recording[index].points

    lazy: Any = Points()
    seconds = common.seconds(lambda: jaxlidar.calibrate(lazy, recording.poses).poses)
    return seconds[0], common.peak_gigabytes()


def corrected(paths: Any, model: jaxlidar.DepthModel) -> int:
    """Reads and corrects, as the command does."""
    return sum(map(len, each_scan(lambda path: jaxlidar.correct(path, model), paths)))


def rows(recordings: common.Recordings, repeats: int) -> Iterator[common.Row]:
    """On the first 20 scans of each recording; then the memory of a long simulated run."""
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
    scans = 20 if common.QUICK.value else 500
    with common.own_process() as pool:
        seconds, peak = pool.submit(long_calibration, scans).result()
    yield {"recording": f"{scans} simulated scans", "seconds": seconds, "peak (GB)": peak}
