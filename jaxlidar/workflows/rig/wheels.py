"""A user's odometry as a term of the adjustment, with its mount and scale as unknowns."""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxlidar.adjust import Problem, Term, make_problem, make_term, solve
from jaxlidar.adjust.normal_equations import NormalEquations
from jaxlidar.adjust.terms import wheel_step
from jaxlidar.host_poses import as_poses, make_pose, motions, nearest_rotation
from jaxlidar.workflows.rig.findings import MOUNT_PARTS, OdometryReport
from jaxlidar.workflows.slam.breaks import stretches
from jaxlidar.workflows.slam.odometer import Odometer
from jaxlidar.workflows.slam.wheel_prior import LEAST_NOISE, sizes, step_of, twist_of

# Priors of the mount's shift and turn, the scales of distance and of turning, and the turn in a metre.
_SIGMAS = np.array([1.0] * 3 + [0.3] * 3 + [0.1, 0.1] + [0.01] * 3)
_KERNEL, _SLIP = 6.0, 8.0  # standard deviations of a whole step
_WINDOW = 10  # steps over which a road's bumps cancel, and a bend adds up
_BEND, _LEAST_WAY, _TOLERANCE = 0.25, 0.3, 0.4  # radians, metres, and the share that may be off


class Wheels(NamedTuple):
    """An odometry that belongs to the scans.

    Attributes:
      term: its steps.
      values: of the shared unknown `wheels`, with the LiDAR's own steps held.
      covariances: (N - 1, 6, 6) of those steps, without what the wheels' prior gave them.
      rotation: of the mount, where `values` are zero.
      scale: likewise.
      report: all but the mount and the scale.
    """

    term: Term
    values: np.ndarray
    covariances: np.ndarray
    rotation: np.ndarray
    scale: float
    report: OdometryReport

    def applied(self, problem: Problem) -> Problem:
        """The problem with them."""
        return _with_term(problem, self.term, self.values)

    def reported(self, problem: Problem) -> OdometryReport:
        """At that problem's values."""
        values = problem.shared.get("wheels", self.values)
        return dataclasses.replace(
            self.report,
            lidar_from_odometry=as_poses(values[:6]) @ make_pose(self.rotation, 0),
            scale=float(self.scale * (1 + values[6])),
        )


def fitted(name: str, odometer: Odometer) -> Wheels | OdometryReport:
    """From a finished odometer's steps; or why they are left out."""
    poses, reports = np.array(odometer.poses), odometer.reports
    has_step = np.array([step is not None for step in odometer.wheel_steps[: len(poses)]])
    rows = np.flatnonzero(has_step[1:])
    given = twist_of(np.reshape([odometer.wheel_steps[row + 1] for row in rows], (-1, 4, 4)))
    seen = twist_of(motions(poses)[rows])
    is_sure = np.array([reports[row + 1].is_measured for row in rows], bool)
    is_seen = np.array([reports[row + 1].registered for row in rows], bool)
    ways = np.linalg.norm([given[:, :3], seen[:, :3]], axis=2)
    is_moving = is_sure & (ways[0] > np.mean(ways[0] if len(rows) else 0) / 2)
    scale = float(np.median(ways[1, is_moving] / ways[0, is_moving])) if is_moving.any() else 1.0
    rotation = nearest_rotation(odometer.wheels.products)

    values, noise = np.zeros(len(_SIGMAS)), 0.05**2 * np.eye(6)
    for turn in range(5 if len(rows) else 0):
        rotation = as_poses(values[:6])[:3, :3] @ rotation
        values[3:6], twists = 0, given @ np.kron(np.diag([scale, 1]), rotation.T)
        size = sizes(twists)
        measured = {"steps": step_of(twists), "slopes": _slopes(twists)}
        spreads = noise * size[:, None] * size[:, :, None]
        term = make_term(
            wheel_step,
            rows[:, None] + (0, 1),
            measured,
            spreads,
            kernel=_KERNEL,
            shared=("wheels",),
        )
        held = dataclasses.replace(make_problem(poses), groups=np.full(len(poses), -1))
        held = solve(_with_term(held, term.some(np.flatnonzero(is_sure)), values), 4)
        values = held.shared["wheels"].copy()
        misses = wheel_step(poses[term.scans], held.shared, measured) / size
        errors = np.linalg.norm(term.whitened(poses[term.scans], held.shared), axis=1)
        is_first = not turn and is_sure.any()  # or slips would pass for the noise that they raise
        slips = errors > (np.percentile(errors[is_sure], 80) if is_first else _SLIP)
        if np.sum(kept := is_sure & ~slips) > _WINDOW:
            noise = misses[kept].T @ misses[kept] / kept.sum() + LEAST_NOISE**2 * np.eye(6)
    if not len(rows) or not _belong_together(twists[is_seen], seen[is_seen]):
        cause = "its motion is not the scans'" if len(rows) else "it covers none of the scans"
        return OdometryReport(name, trouble=f"{name}: the odometry is left out, since {cause}")

    equations = NormalEquations(held)
    sigmas = np.sqrt(equations.responses("wheels")[equations.layout.shared["wheels"]].diagonal())
    report = OdometryReport(
        name=name,
        scans=sum(prior is not None for prior in odometer.wheel_priors),
        scale_sigma=float(scale * sigmas[6]),
        open=tuple(np.compress(sigmas[:6] > _SIGMAS[:6] / 3, MOUNT_PARTS).tolist()),
        slips=stretches((1 + rows[slips & is_sure]).tolist()),
    )
    return Wheels(term, values, _scans_alone(odometer), rotation, scale, report)


def _with_term(problem: Problem, term: Term, values: np.ndarray) -> Problem:
    return dataclasses.replace(
        problem,
        shared={"wheels": values} | problem.shared,
        priors=problem.priors | {"wheels": (0.0, _SIGMAS)},
        terms=(*problem.terms, term),
    )


def _slopes(twists: np.ndarray) -> np.ndarray:
    """(K, 6, 11) of the steps' errors, whose shifts are in the axes of their ends."""
    shifts, turns, slopes = twists[:, :3], twists[:, 3:], np.zeros((len(twists), 6, len(_SIGMAS)))
    slopes[:, :3, :3] = slopes[:, 3:, 3:6] = np.cross(turns[:, None], np.eye(3))
    slopes[:, :3, 3:6] = np.cross(shifts[:, None], np.eye(3))
    slopes[:, :3, 6], slopes[:, 3:, 7] = shifts, turns
    slopes[:, 3:, 8:] = np.linalg.norm(shifts, axis=1)[:, None, None] * np.eye(3)
    slopes[:, :3] = as_poses(-twists / 2)[:, :3, :3] @ slopes[:, :3]
    return slopes


def _belong_together(given: np.ndarray, seen: np.ndarray) -> bool:
    """Whether two series of twists agree over most stretches, and in most bends."""
    if not len(given):
        return True
    starts = np.arange(0, len(given), np.clip(len(given) // 4, 1, _WINDOW))
    sums = np.add.reduceat([given, seen], starts, axis=1).reshape(2, -1, 2, 3)
    lengths, gaps = (
        np.linalg.norm(sums, axis=3).max(axis=0),
        np.linalg.norm(sums[0] - sums[1], axis=2),
    )
    agree = np.all(gaps < _TOLERANCE * np.maximum(lengths, (_LEAST_WAY, _BEND)), axis=1)
    in_bends = agree[lengths[:, 1] > _BEND]
    return bool(agree.mean() > 0.5 and (len(in_bends) < 2 or in_bends.mean() > 0.5))


def _scans_alone(odometer: Odometer) -> np.ndarray:
    """The steps' covariances with the information of the wheels' priors taken out."""
    covariances = odometer.covariances.astype(float)
    for covariance, prior in zip(covariances[::-1], odometer.wheel_priors[::-1], strict=False):
        if prior is not None:
            shares, axes = linalg.eigh((covariance + covariance.T) / 2, prior)
            axes = np.linalg.inv(axes)
            covariance[:] = axes.T * (shares / (1 - shares.clip(max=0.99))) @ axes
    return covariances[1:]
