"""Finds from the map what is wrong with the sensor: the skew of its sweep, and its common offsets."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxlidar.adjust import Problem, Sample, make_problem, with_patches
from jaxlidar.adjust.jacobians import in_rows
from jaxlidar.adjust.normal_equations import NormalEquations
from jaxlidar.adjust.sensor import DEVIATIONS, sweep_twists
from jaxlidar.adjust.solver import stepped
from jaxlidar.adjust.threads import serial_blas
from jaxlidar.depth.beams import Beams
from jaxlidar.depth.models import polynomial
from jaxlidar.host_poses import following, motions, rotation_angles
from jaxlidar.slam.continuous.deskewing import DEGREE
from jaxlidar.workflows.adjust import links
from jaxlidar.workflows.adjust.observations import Observations
from jaxlidar.workflows.adjust.rounds import COARSE, FINE
from jaxlidar.workflows.depth.model import DepthModel
from jaxlidar.workflows.slam.sweeps import Skew, turn_phases

KEY_SCANS = 160  # from which the sensor is learned

_RUNS = 8  # of neighbouring key scans, in a long recording
_KEY_TURN = np.radians(15)  # counts as much as moving by a patch
_POINTS = 80_000
_SECTORS = 120  # of a turn, at whose borders a sweep may start
# The first patches are wide, since a skew can split a wall by a whole step.
_SIZES, _MOST_ROUNDS = (2 * COARSE, COARSE, FINE), 10
_NEARLY_SETTLED, _SETTLED = 0.3, 0.02  # changes of the share: to go on to finer patches, and to end
# Of a turn, to either side of the start. A point there may belong to either end of the sweep, and the
# few that are taken for the wrong one would hold the share at zero.
_SEAM = 0.02
USUAL_OFFSETS = np.array([np.radians(0.3), 0.05])  # of elevation and range
_FOLDS, _BAND = 8, 2.36  # Student's t for 95%
_WANDERING = 0.9  # length of the mean of the first returns' directions, below which they wander
# Shares of the patches' misfit that an unknown must explain. Scans that are deskewed already reach 0.001.
# Patches that are cut from a smeared map hide most of a skew, hence the lower bar at first.
_FIRST_SKEW_GAIN, _SKEW_GAIN = 0.002, 0.01
# Of the elevation and the range. A bias that depends on incidence passes for a range offset of up to 2 cm,
# of either sign on one and the same HDL-64, and explains up to 0.03. Its elevation explains 0.04 to 0.09.
_OFFSET_GAINS = np.array([0.02, 0.05])
_LONGEST_SWEEP = 1.5  # intervals
# Of its share: how much a scan's may differ with stamps, and between uneven keyframes with none.
_EVEN, _UNEVEN = 0.05, 0.5


class Sensor(NamedTuple):
    """What the data support.

    Attributes:
      skew: of scans with no point times; None if they are rigid.
      offsets: measured minus true elevation and range; zero where not supported.
      bands: half the width of their 95% confidence bands, by the jackknife over stretches.
      thickness: the usual standard deviation of the patches, in metres.
    """

    skew: Skew | None = None
    offsets: np.ndarray = np.zeros(2)
    bands: np.ndarray = np.zeros(2)
    thickness: float = np.inf

    def applied(
        self, problem: Problem, observations: Observations, first_azimuths: np.ndarray
    ) -> tuple[Problem, Observations]:
        """Both with this sensor, whose unknowns stay free where they are supported."""
        shared, priors = problem.shared | {"offsets": self.offsets}, dict(problem.priors)
        if self.offsets.any():
            priors["offsets"] = 0.0, np.where(self.offsets != 0, USUAL_OFFSETS, 1e-9)
        if self.skew:
            shared["share"] = np.array([self.skew.share])
            spread = _UNEVEN if observations.instants is None else _EVEN
            priors |= dict.fromkeys(DEVIATIONS, (0.0, spread * abs(self.skew.share)))
            sample = _with_phases(observations.sample, self.skew, first_azimuths)
            observations = dataclasses.replace(observations, sample=sample)
        problem = dataclasses.replace(problem, shared=shared, priors=priors)
        return observations.with_velocities(problem) if self.skew else problem, observations

    def as_model(self, offsets: np.ndarray) -> DepthModel:
        """One whose two cones, and so all between and beyond them, have these offsets."""
        values = (
            np.array([-0.5, 0.5]),
            np.zeros(2),
            np.tile(offsets, (2, 1)),
            np.tile(self.bands, (2, 1)),
        )
        return DepthModel(polynomial, np.zeros(2), beams=Beams._make(values))


@serial_blas()
def find_sensor(
    problem: Problem, observations: Observations, first_azimuths: np.ndarray | None, offsets: bool
) -> Sensor:
    """Fits it on key scans, whose poses are free of the odometry that the same errors have bent.

    The skew is sought if the azimuths of the scans' first returns are given, and the `offsets` if asked.
    """
    size, known = observations.voxel_size, np.unique(observations.sample.scans)
    if len(known) < 3 or (first_azimuths is None and not offsets):
        return Sensor()
    rows = known[key_scans(problem.poses[known], size)]
    sample = observations.sample.some(np.flatnonzero(np.isin(observations.sample.scans, rows)))
    sample = sample._replace(scans=np.searchsorted(rows, sample.scans))
    keys = dataclasses.replace(observations, sample=sample, frames=observations.frames[rows])
    sample, whole = keys.thinned(_POINTS), problem
    problem = make_problem(whole.poses[rows], links.steps(whole.poses[rows], size))
    firsts = np.zeros(len(rows)) if first_azimuths is None else first_azimuths[rows]
    skew, free = None if first_azimuths is None else Skew(0.0, 0.0), np.array([offsets, offsets])

    sizes = list(_SIZES)
    for count in range(_MOST_ROUNDS):
        if skew:  # the skew has bent the odometry's velocities too
            steadied = dataclasses.replace(whole, poses=following(whole.poses, rows, problem.poses))
            velocities = observations.with_velocities(steadied).velocities[rows]
            problem = dataclasses.replace(problem, velocities=velocities)
            sample = _with_phases(sample, skew, firsts)
        problem = with_patches(problem, sample, sizes[0] * size, keys.frames, count)
        if not problem.patches:
            return Sensor()
        priors: dict[str, Any] = {"offsets": (0.0, np.where(free, USUAL_OFFSETS, 1e-9))}
        before, problem = problem.shared, dataclasses.replace(problem, priors=priors)
        if skew:
            problem, skew = _searched(problem, skew, firsts)
        if skew:
            priors["share"] = 0.0, 3.0
            if observations.instants is None:
                priors |= dict.fromkeys(DEVIATIONS, (0.0, _UNEVEN * abs(skew.share)))
        equations = NormalEquations(problem := dataclasses.replace(problem, priors=priors))
        problem = stepped(problem, equations.step())
        skew = skew and skew._replace(share=float(problem.shared["share"][0]))
        gains, bands = _support(problem, equations, "offsets")
        values = problem.shared["offsets"]
        is_weak = free & ((gains < _OFFSET_GAINS) | (np.abs(values) < bands))
        if not skew and np.all(gains < _OFFSET_GAINS / 4):
            return Sensor(thickness=patch_thickness(problem, equations))
        share = abs(problem.shared["share"][0])
        change = abs(problem.shared["share"] - before["share"])[0] / share if share else 0.0
        if len(sizes) > 1:
            sizes = sizes[1:] if change < _NEARLY_SETTLED or count > _MOST_ROUNDS / 2 else sizes
        elif is_weak.any():  # one at a time, since they share their gain
            free[np.argmin(np.where(is_weak, gains / _OFFSET_GAINS, np.inf))] = False
        elif change < _SETTLED:
            break

    if skew:
        gain, band = _support(problem, equations, "share")
        skew = skew if gain > _SKEW_GAIN and band < abs(skew.share) < _LONGEST_SWEEP else None
    return Sensor(skew, values * (free & ~is_weak), bands, patch_thickness(problem, equations))


def sweeps_at(problem: Problem, skew: Skew) -> np.ndarray:
    """Each scan's motion as `slam.Info.sweep` has it, for the phases that `skew` gives."""
    sweeps = np.zeros((len(problem.poses), DEGREE, 6))
    sweeps[:, 0] = sweep_twists(problem.velocities, problem.shared) / skew.share
    return sweeps


def key_scans(poses: np.ndarray, size: float) -> np.ndarray:
    """All scans, or `KEY_SCANS` that are spread over the motion and still share patches of `size`."""
    if len(poses) <= KEY_SCANS:
        return np.arange(len(poses))
    steps = motions(poses)
    legs = np.linalg.norm(steps[:, :3, 3], axis=1) / size + rotation_angles(steps) / _KEY_TURN
    along = np.append(0, np.cumsum(np.minimum(legs, 1)))
    spacing = min(max(along[-1] / KEY_SCANS, 1e-9), 2)
    rows = np.unique(along // spacing, return_index=True)[1]
    if len(rows) <= KEY_SCANS:
        return rows
    length = KEY_SCANS // _RUNS
    starts = np.linspace(0, len(rows) - length, _RUNS).astype(int)
    return rows[(starts[:, None] + np.arange(length)).ravel()]


def _with_phases(sample: Any, skew: Skew, first_azimuths: np.ndarray) -> Any:
    """A sample, or patches, with the phases that their points' azimuths have in that sweep."""
    starts = skew.start + skew.from_first_return * first_azimuths[sample.scans]
    phases = turn_phases(sample.points.T, starts)
    if isinstance(sample, Sample):
        return sample._replace(phases=phases)
    return dataclasses.replace(sample, phases=phases)


def _searched(problem: Problem, now: Skew, firsts: np.ndarray) -> tuple[Problem, Skew | None]:
    """The start and share that fit best, of all at once: each sector's phase is a linear unknown."""
    equations = NormalEquations(problem)
    sectors = np.arange(_SECTORS)
    sawtooths = ((sectors - sectors[:, None]) % _SECTORS + 0.5) / _SECTORS - 0.5
    wanders = not now.share and np.abs(np.exp(1j * firsts).mean()) < _WANDERING
    found = []
    for origin in [now, *[Skew(0.0, 0.0, from_first_return=True)] * bool(wanders)]:
        columns = []
        for block, patches in zip(equations.blocks, problem.patches, strict=True):
            places = (_with_phases(patches, origin, firsts).phases + 0.5) * _SECTORS
            own = places.astype(int).clip(0, _SECTORS - 1)
            columns.append(in_rows([block.by_phase], [own], _SECTORS))
        hessian, gradient = equations.extended(columns)
        slopes = sawtooths @ (gradient - hessian @ sawtooths[0] * now.share)
        shares = -slopes / (np.sum(sawtooths @ hessian * sawtooths, axis=1) + 1e-9)
        best = int(np.argmax(-slopes * shares))
        start = (origin.start + 2 * np.pi * best / _SECTORS) % (2 * np.pi)
        skew = origin._replace(start=start, share=float(shares[best]))
        found.append((-slopes[best] * shares[best], skew))
    gain, skew = max(found)
    is_skewed = gain > _FIRST_SKEW_GAIN * equations.misfit
    shared = problem.shared | {"share": np.array([skew.share * is_skewed])}
    shared |= {name: shared[name] * is_skewed for name in DEVIATIONS}
    blocks = tuple(_with_phases(patches, skew, firsts) for patches in problem.patches)
    for block in blocks:
        block.weights[np.abs(block.phases) > 0.5 - _SEAM] *= 1e-6
    return dataclasses.replace(problem, shared=shared, patches=blocks), skew if is_skewed else None


def _support(
    problem: Problem, equations: NormalEquations, name: str
) -> tuple[np.ndarray, np.ndarray]:
    """The share of the misfit that each part of an unknown explains, and its band."""
    responses = equations.responses(name)
    variances = responses[equations.layout.shared[name]].diagonal()
    pulls = np.zeros((len(variances), _FOLDS))
    for block, patches in zip(equations.blocks, problem.patches, strict=True):
        folds = patches.scans * _FOLDS // len(problem.poses)
        for own, effect in zip(pulls, block.unabsorbed(block.jacobian @ responses).T, strict=True):
            own += np.bincount(folds, effect * block.residuals, _FOLDS)
    bands = _BAND * np.sqrt(_FOLDS * pulls.var(axis=1, ddof=1) + variances)
    return problem.shared[name] ** 2 / variances / (equations.misfit + 1e-9), bands


def patch_thickness(problem: Problem, equations: NormalEquations) -> float:
    """The mean distance of the patches' points from their planes."""
    pairs = zip(equations.blocks, problem.patches, strict=True)
    distances = [np.abs(block.residuals) / np.sqrt(patches.weights) for block, patches in pairs]
    return float(np.mean(np.concatenate(distances)))
