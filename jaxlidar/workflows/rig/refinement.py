"""A further LiDAR's mount and clock from map consistency.

The mount is the depth paper's pose correction that is common to all its scans. The clock moves each scan
along its own velocity, as the share of a sweep does if all its points have the phase 1.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxlidar.adjust import Problem, absolute_pose, make_problem, make_term, with_patches
from jaxlidar.adjust.normal_equations import NormalEquations
from jaxlidar.adjust.solver import stepped
from jaxlidar.adjust.threads import serial_blas
from jaxlidar.runtime.kernels import in_parallel
from jaxlidar.workflows.adjust.observations import (
    NOTHING,
    Observations,
    Part,
    as_sample,
    averaged,
    quota,
)
from jaxlidar.workflows.adjust.rounds import COARSE, FINE
from jaxlidar.workflows.adjust.sensor import Sensor, find_sensor, key_scans, patch_thickness
from jaxlidar.workflows.rig.path import Mount, Path
from jaxlidar.workflows.slam.maps.placed import PlacedScans

# Priors about where a solve starts, in metres, radians and seconds.
PRIORS = np.array([0.3] * 3 + [0.1] * 3 + [0.1])

_SIZES, _MOST_STEPS, _SETTLED = (2 * COARSE, COARSE, FINE, FINE), 4, 0.003
_FOLDS = 12  # parts of the map for the jackknife


class Fit(NamedTuple):
    """A mount, the (7, 7) covariance of it and its clock, and the patches' thickness in metres."""

    mount: Mount
    covariance: np.ndarray
    thickness: float


class Pairing:
    """Key scans of two LiDARs. The first's poses are held.

    Args:
      first: its scans.
      frames: theirs, as in `Observations`.
      path: through them.
      times: of the other's scans, on its own clock.
      interval: between those, as a rule.
      voxel_size: by which patches are cut.
    """

    def __init__(
        self,
        first: PlacedScans,
        frames: np.ndarray,
        path: Path,
        times: np.ndarray,
        interval: float,
        voxel_size: float,
    ) -> None:
        self._first, self._frames, self._path = first, frames, path
        self._times, self._interval, self._size = times, interval, voxel_size
        self.first_rows = self.rows = np.zeros(0, int)
        self._parts: list[Part] = []

    def choose(self, mount: Mount) -> bool:
        """Takes the other's scans that have a place at that mount. False if there are none."""
        track = self._path.track_of(mount, self._times, self._interval)
        if not len(used := np.flatnonzero(track.used)):
            return False
        self.rows = used[key_scans(track.poses[used], self._size)]
        self.first_rows = np.unique(self._path.nearest(self._times[self.rows] + mount.time_offset))
        self._parts = self._reduced(self._first, self.first_rows)
        return True

    def placed(self, scans: PlacedScans, mount: Mount) -> PlacedScans:
        """The other's scans at that mount. They stay rigid if they are."""
        track = self._path.track_of(mount, self._times, self._interval)
        sweeps = None if scans.track.sweeps is None else track.sweeps
        return scans._replace(track=track._replace(sweeps=sweeps, skew=scans.track.skew))

    @serial_blas()
    def refined(
        self, scans: PlacedScans, start: Mount, has_clock: bool, is_near: bool = False
    ) -> Fit | None:
        """Coarse to fine, with the clock held unless it `has_clock`; None if there are no patches."""
        mount, seed = start, 0
        for size in _SIZES[2 * is_near :]:
            problem, observations = self._problem(
                self.placed(scans, mount), mount, start, has_clock
            )
            before = problem.poses[-1]
            for _ in range(_MOST_STEPS):
                seed += 1
                problem = with_patches(
                    problem, observations.sample, size * self._size, observations.frames, seed
                )
                if not problem.patches:
                    return None
                equations = NormalEquations(problem)
                problem = stepped(problem, step := equations.step())
                if np.abs(equations.gradient @ step) < _SETTLED * equations.misfit:
                    break
            pose = mount.pose @ np.linalg.solve(before, problem.poses[-1])
            mount = Mount(pose, mount.time_offset + has_clock * float(problem.shared["share"][0]))
        axes = np.eye(7)
        axes[:6, :6] = np.kron(np.eye(2), mount.pose[:3, :3])
        covariance = axes @ _covariance(equations) @ axes.T
        return Fit(mount, covariance, patch_thickness(problem, equations))

    def sensor(self, scans: PlacedScans, mount: Mount, seeks_skew: bool) -> Sensor:
        """The other's skew and common offsets, as for the first LiDAR."""
        scans, count = self.placed(scans, mount), len(self._times)
        parts = dict(zip(self.rows, self._reduced(scans, self.rows), strict=True))
        observations = Observations(
            sample=as_sample([parts.get(row, NOTHING) for row in range(count)]),
            frames=self._frames[self._path.nearest(self._times + mount.time_offset)],
            instants=(self._times - self._times[0]) / self._interval,
            voxel_size=self._size,
        )
        firsts = scans.store.first_azimuths(count) if seeks_skew else None
        return find_sensor(make_problem(scans.track.poses), observations, firsts, not scans.model)

    def _reduced(self, scans: PlacedScans, rows: np.ndarray) -> list[Part]:
        most = quota(2 * len(rows))
        return list(
            in_parallel(lambda row: averaged(*scans.returns(row), self._size, most, row), rows)
        )

    def _problem(
        self, scans: PlacedScans, mount: Mount, start: Mount, has_clock: bool
    ) -> tuple[Problem, Observations]:
        rows, held = self.rows, len(self.first_rows)
        poses = np.concatenate([self._first.track.poses[self.first_rows], scans.track.poses[rows]])
        sample = as_sample([*self._parts, *self._reduced(scans, rows)])
        owners = self._path.nearest(self._times[rows] + mount.time_offset)
        sweeps = self._path.track_of(mount, self._times[rows], self._interval).sweeps
        at_start = poses[-1:] @ np.linalg.solve(mount.pose, start.pose)
        prior = make_term(absolute_pose, [len(poses) - 1], at_start, np.diag(PRIORS[:6] ** 2))
        problem = dataclasses.replace(
            make_problem(poses, prior),
            groups=np.repeat([-1, 0], [held, len(rows)]),
            velocities=np.pad(sweeps[:, 0] / self._interval, ((held, 0), (0, 0))),  # type: ignore[index]
            priors={
                "share": (start.time_offset - mount.time_offset, PRIORS[6] if has_clock else 1e-9)
            },
        )
        frames = self._frames[np.append(self.first_rows, owners)]
        sample = sample._replace(phases=np.ones_like(sample.phases))
        return problem, Observations(sample, frames, None, self._size)


def _covariance(equations: NormalEquations) -> np.ndarray:
    """The formal one, and what the jackknife over parts of the map adds to it."""
    formal = equations.responses(np.arange(7))
    pulls = np.vstack(
        [
            block.unabsorbed(block.jacobian @ formal) * block.residuals[:, None]
            for block in equations.blocks
        ]
    )
    folds = np.array([part.sum(axis=0) for part in np.array_split(pulls, _FOLDS)])
    return formal + _FOLDS * np.cov(folds.T)
