"""A run between its odometry and its map: the adjustment moves it, and then it is measured and fused."""

import contextlib
import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxlidar.adjust import Problem, Sample, Term, make_problem, solve
from jaxlidar.adjust.normal_equations import NormalEquations
from jaxlidar.adjust.sensor import SENSOR
from jaxlidar.host_poses import levelling, make_pose, motions
from jaxlidar.runtime.kernels import in_parallel
from jaxlidar.runtime.processes import ProcessGroup
from jaxlidar.workflows.adjust import gravity, links, rounds
from jaxlidar.workflows.adjust.accuracy import measured_map
from jaxlidar.workflows.adjust.findings import SensorReport
from jaxlidar.workflows.adjust.observations import (
    NOTHING,
    Observations,
    Part,
    affordable_share,
    as_sample,
    averaged,
    quota,
)
from jaxlidar.workflows.adjust.sensor import Sensor, find_sensor, key_scans, sweeps_at
from jaxlidar.workflows.adjust.sides import sides_of
from jaxlidar.workflows.adjust.ties import DOWN, Ties
from jaxlidar.workflows.depth.model import DepthModel
from jaxlidar.workflows.rig.mounted import Mounted
from jaxlidar.workflows.rig.wheels import Wheels
from jaxlidar.workflows.slam.breaks import Break, slides
from jaxlidar.workflows.slam.loops.closure import close_loops
from jaxlidar.workflows.slam.map_result import Deskewing, MapResult
from jaxlidar.workflows.slam.maps.earlier import Earlier
from jaxlidar.workflows.slam.maps.placed import PlacedScans, Track
from jaxlidar.workflows.slam.odometry import stopping
from jaxlidar.workflows.slam.sweeps import ESTIMATED, instants_of

_CLEARLY_THINNER = 0.95  # ratio of the patches' thickness
_GIVEN_SIGMA = 0.5  # voxels


class Draft:
    """Every method that moves a pose does so by solving `problem`.

    Args:
      result: what is known so far, with no map.
      scans: where they are, at first.
      covariances: (N - 1, 6, 6) of the odometry's steps; None for given poses.
      processes: that share the reduction of the scans.
      earlier: what drafts of this run's first scans have found.

    Attributes:
      result: what is known so far. Its poses are brought up to date by `finished`.
      scans: at the present poses, with the sensor's errors as they are known by now.
      problem: with the sparse terms.
      origin: the scan whose pose is held, unless the run is placed.
      by_imu: what `find_gravity` was given.
      wheels: a user's odometry, which is a term if the run is adjusted.
      others: the rig's further LiDARs, whose scans follow these.
    """

    def __init__(
        self,
        result: MapResult,
        scans: PlacedScans,
        covariances: np.ndarray | None = None,
        processes: ProcessGroup | None = None,
        earlier: Earlier | None = None,
    ) -> None:
        self.result, self.scans, self.origin = result, scans, 0
        self.by_imu: tuple[np.ndarray, np.ndarray] | None = None
        self.wheels: Wheels | None = None
        self.others: tuple[Mounted, ...] = ()
        self._processes = processes or ProcessGroup()
        self._first_poses, self._size = scans.track.poses, result.settings.voxel_size or 1.0
        if covariances is None:
            covariances = links.given_covariances(self._first_poses, self._size, is_rough=False)
        self._covariances, self._earlier = covariances, earlier
        self._breaks = result.breaks  # of the steps, whatever ties them later
        self._slides = slides(result.breaks, ["unconstrained" in s.flags for s in result.scans])
        self._ties: list[Term] = []
        self._world: Ties | None = None
        self._sensor = Sensor()
        self._gravity: gravity.Gravity | None = None
        self._equations: NormalEquations | None = None
        self.problem = make_problem(scans.track.poses)
        self._observations: Observations
        self._observe(scans)
        self._first_azimuths = scans.store.first_azimuths(len(result.scans))

    @contextlib.contextmanager
    def stoppable(self, keep_partial: bool) -> Iterator[None]:
        """As `stopping`; the draft then stays as it was after its last solve."""
        with stopping(self._rows.__len__, keep_partial) as stops:
            yield
        self.note(stopped_by=next(iter(stops), self.result.stopped_by))

    @contextlib.contextmanager
    def undone_at(self, kind: type[Exception]) -> Iterator[list[Exception]]:
        """Such an error ends the block quietly, is listed, and leaves the draft as it was before."""
        before, errors = dict(vars(self)), list[Exception]()
        try:
            yield errors
        except kind as error:
            vars(self).update(before)
            errors.append(error)

    def note(self, **fields: Any) -> None:
        """Changes those of `result`."""
        self.result = dataclasses.replace(self.result, **fields)

    def find_sensor(self) -> None:
        """Estimates the skew of scans with no point times, and the common offsets if there is no model."""
        deskew, wants_offsets = self.result.settings.deskew, self.scans.model is None
        is_rigid = deskew != "off" and not self.result.deskewing.ran
        firsts = self._first_azimuths if is_rigid else None
        sensor = find_sensor(self.problem, self._observations, firsts, wants_offsets)
        if deskew == "azimuth" and self.result.deskewing.ran:  # by a guess at the sweep
            guessed = self.scans
            raw = guessed._replace(track=guessed.track._replace(sweeps=None))
            self._observe(raw)
            found = find_sensor(
                self.problem, self._observations, self._first_azimuths, wants_offsets
            )
            if found.thickness < _CLEARLY_THINNER * sensor.thickness:
                sensor, self.scans = found, raw
                self.note(deskewing=Deskewing(False, "the scans fit better as they are"))
            else:
                self._observe(guessed)
        elif is_rigid and sensor.thickness < np.inf:
            reason = f"{self.result.deskewing.reason}, and the map shows no skew"
            self.note(deskewing=Deskewing(False, reason))
        self._take(sensor)

    def close_loops(self) -> None:
        """Looks for returns to earlier places, and ties them."""
        search = self._earlier.close_loops if self._earlier else close_loops
        closed = search(self.scans, self._breaks, self._size, self._slides)
        if closed is not None:
            kept = self.tie(closed.loops, closed.poses)
            loops = tuple((first, last) for first, last in kept.scans.tolist())
            self.note(loops=loops, breaks=closed.breaks_left(loops))

    def tie(self, term: Term, start: np.ndarray, is_solved: bool = False) -> Term:
        """Takes loops or placements in place of any earlier ones, solves from the poses `start`, and
        returns those that hold."""
        self.problem = dataclasses.replace(self.problem, poses=start)
        kind = term.scans.shape[1]
        self._ties = [*(own for own in self._ties if own.scans.shape[1] != kind), term]
        if down := self._gravity:  # `start` may be in another frame
            turn = np.median(start[:, :3, :3] @ self.scans.track.poses[:, :3, :3].mT, axis=0)
            self._gravity = down._replace(prior=(turn @ down.prior[0], down.prior[1]))
        self._solve_sparse(is_solved)
        self._ties[-1] = kept = links.confirmed(self.problem, term) if not is_solved else term
        frames = links.frames(len(start), self._breaks, self._ties)
        self._observations = dataclasses.replace(self._observations, frames=frames)
        return kept

    def georeference(self, world: Ties, start: Problem, is_solved: bool = False) -> None:
        """Takes ties to a level frame in place of any earlier ones, and solves the sparse terms."""
        self._ties = self.loops
        self._world, self._gravity = world, None  # that is one of their terms
        priors = {name: own for name, own in self.problem.priors.items() if name in SENSOR}
        self.problem = dataclasses.replace(start, priors=priors)
        self._solve_sparse(is_solved)
        frames = links.frames(len(self._rows), self._breaks, self._ties, world.joined)
        self._observations = dataclasses.replace(self._observations, frames=frames)

    def vertical(self) -> Term:
        """What the scans show of gravity, as one of the terms for `georeference`."""
        self.note(gravity_from=self._gravity.source if self._gravity else "")
        return gravity.as_vertical(self._gravity, self.problem.poses, self.frames)

    def find_gravity(self, by_imu: tuple[np.ndarray, np.ndarray] | None = None) -> None:
        """`by_imu` is the scans that an IMU led, and gravity in their frames."""
        self.by_imu = by_imu
        if by_imu is None:
            self._gravity = gravity.from_surfaces(self.problem, self._observations)
        else:
            self._gravity = gravity.from_imu(self.problem.poses, *by_imu, self._size)

    def adjust(self, is_near: bool = False) -> None:
        """Solves the sparse terms and then all, coarse to fine; at once, if the minimum `is_near`."""
        if not is_near:
            self._solve_sparse()
        sizes = (rounds.COARSE, rounds.FINE)[is_near:]
        problem, self._equations = rounds.adjusted(self._with_terms(), self._observations, sizes)
        self._update(problem)

    def join(self, other: Mounted) -> None:
        """Takes in a further LiDAR. Its points count for the poses of the scans that they follow."""
        own, self.others = self._observations, (*self.others, other)
        added = other.observed(self._size, own.share, self.problem.shared["offsets"])
        sample = Sample._make(
            np.concatenate(pair, -1) for pair in zip(own.sample, added, strict=True)
        )
        self._observations = dataclasses.replace(own, sample=sample)

    def free(self, start: np.ndarray) -> None:
        """Lets given poses move, from `start` and across their breaks. Each keeps loosely to its place."""
        rows, sigmas = np.array(self._rows), np.full(len(start), _GIVEN_SIGMA * self._size)
        self._breaks, self._slides = (), ()
        self._covariances = links.given_covariances(self._first_poses, self._size, is_rough=True)
        self._ties = [links.measured_poses(rows, self._first_poses, sigmas, sigmas, self._size)]
        self._observations = dataclasses.replace(self._observations, frames=0 * rows)
        self._update(dataclasses.replace(self.problem, poses=start))

    def mend(self, breaks: Sequence[Break]) -> None:
        """Drops those breaks, whose two sides are tied. The scans within them leave the map."""
        scans, used = list(self.result.scans), self.scans.track.used.copy()
        for row in (row for first, last in breaks for row in range(first + 1, last)):
            scans[row] = dataclasses.replace(scans[row], flags=(*scans[row].flags, "within_break"))
            used[row] = False
        self.scans = self.scans._replace(track=self.scans.track._replace(used=used))
        self.note(
            breaks=tuple(own for own in self.result.breaks if own not in breaks), scans=tuple(scans)
        )

    def hold(self) -> None:
        """Goes back to the first poses, with the sensor as it was found."""
        self._equations, self._ties = None, []
        self._update(dataclasses.replace(self.problem, poses=self._first_poses))

    def correct(self, model: DepthModel) -> None:
        """Takes a whole model of the sensor, in place of the common offsets."""
        self.scans, skew = self.scans._replace(model=model), self._sensor.skew
        raw = self.scans.track._replace(sweeps=None, skew=None) if skew else self.scans.track
        self._observe(self.scans._replace(track=raw))
        priors = {name: prior for name, prior in self.problem.priors.items() if name != "offsets"}
        self.problem = dataclasses.replace(self.problem, priors=priors)
        self._take(Sensor(skew))

    def finished(self) -> MapResult:
        """The result, with its accuracy and its map; levelled, if that was asked for."""
        settings, variances = self.result.settings, self._position_variances()
        down, tilt = self._gravity.direction(self.problem.poses) if self._gravity else (None, 0.0)
        if self._world:
            down = DOWN
        elif settings.level and down is not None:
            level = levelling(down) @ make_pose(np.eye(3), -self.poses[self.origin, :3, 3])
            self._update(dataclasses.replace(self.problem, poses=level @ self.problem.poses))
            down = level[:3, :3] @ down
            if variances is not None:  # a tilt about either level axis
                variances += tilt**2 * (self.problem.poses[:, :3, 3] ** 2 @ (1, 1, 2))
        result, frames = self.result, self._observations.frames
        cloud, accuracy = measured_map(
            self.scans, self.others, frames, down, settings, not len(result.cloud)
        )
        sigmas = [None] * len(frames) if variances is None else np.sqrt(variances).tolist()
        imu = result.imu
        if imu is not None and imu.gravity is not None and down is not None:
            imu = dataclasses.replace(imu, gravity=np.linalg.norm(imu.gravity) * down)
        return dataclasses.replace(
            result,
            poses=self.poses,
            cloud=result.cloud if cloud is None else cloud,
            scans=tuple(
                dataclasses.replace(scan, position_sigma=sigma)
                for scan, sigma in zip(result.scans, sigmas, strict=True)
            ),
            sweeps=self.scans.track.sweeps if result.deskewing.ran else None,
            imu=imu,
            odometry=self.wheels.reported(self.problem) if self.wheels else result.odometry,
            gravity=down,
            gravity_from=self._gravity.source if self._gravity else result.gravity_from,
            accuracy=accuracy,
            sides=sides_of(
                self.scans, result.breaks, [link.scans for link in result.links], result.loops, down
            ),
        )

    @property
    def poses(self) -> np.ndarray:
        """For the scans' own instants, which for given poses need not be the sweeps' middles."""
        if np.array_equal(self.problem.poses, self._first_poses):
            return self.result.poses
        return self.problem.poses @ np.linalg.solve(self._first_poses, self.result.poses)

    @property
    def down(self) -> np.ndarray | None:
        """The direction of gravity, if it was found."""
        return self._gravity.direction(self.problem.poses)[0] if self._gravity else None

    @property
    def frames(self) -> np.ndarray:
        """(N,) the same number for scans that are tied to each other."""
        return self._observations.frames

    @property
    def odometry(self) -> tuple[np.ndarray, np.ndarray, tuple[Break, ...]]:
        """The first poses, the covariances of their steps with the skew that was found, and their breaks."""
        skews = self.problem.velocities * self.problem.shared["share"]
        roots = links.steps(self._first_poses, self._size, self._covariances, skews=skews).whitening
        return self._first_poses, np.linalg.inv(roots.mT @ roots), self._breaks

    @property
    def loops(self) -> list[Term]:
        """The term of the loops and links that hold, if there is one."""
        return [term for term in self._ties if term.scans.shape[1] == 2]

    @property
    def equations(self) -> NormalEquations:
        """Those of the last solve."""
        return self._equations or NormalEquations(self._with_terms())

    @property
    def _rows(self) -> range:
        return range(len(self.result.scans))

    def _observe(self, scans: PlacedScans) -> None:
        """Reduces the scans. Those that could slide in some direction follow their steps alone."""
        most, reports = quota(len(self._rows)), self.result.scans
        is_firm = ["unconstrained" not in report.flags for report in reports]
        rows, share = np.flatnonzero(scans.track.used & is_firm), affordable_share(len(reports))
        counts = np.zeros(len(reports), int)
        counts[rows] = round(share * most)
        counts[rows[key_scans(scans.track.poses[rows], self._size)]] = most  # they show the sensor

        def reduced(index: int) -> Part:
            if not counts[index]:
                return NOTHING
            if self._earlier:
                return self._earlier.reduced(scans, index, self._size, counts[index])
            return averaged(*scans.returns(index), self._size, counts[index], index)

        own = self._processes.share(len(reports))
        shares = self._processes.gather(
            lambda: [a for part in in_parallel(reduced, own) for a in part]
        )
        arrays = itertools.chain(*shares)
        self._observations = Observations(
            sample=as_sample(list(zip(arrays, arrays, strict=True))),
            frames=links.frames(len(reports), self._breaks, self._ties),
            instants=instants_of(self.result.times),
            voxel_size=self._size,
            share=share,
        )

    def _take(self, sensor: Sensor) -> None:
        self._sensor, firsts = sensor, self._first_azimuths
        problem, self._observations = sensor.applied(self.problem, self._observations, firsts)
        if sensor.skew:
            self.note(deskewing=Deskewing(True, ESTIMATED))
        self._update(problem)

    def _update(self, problem: Problem) -> None:
        """Makes the scans and the result follow the unknowns."""
        self.problem = dataclasses.replace(problem, patches=())
        track: Track = self.scans.track._replace(poses=problem.poses)
        model, offsets, skew = self.scans.model, problem.shared["offsets"], self._sensor.skew
        if skew:
            track = track._replace(sweeps=sweeps_at(problem, skew), skew=skew)
        offsets = offsets * (self._sensor.offsets != 0)
        model = self._sensor.as_model(offsets) if offsets.any() else model
        self.scans = self.scans._replace(track=track, model=model)
        self.note(sensor=SensorReport(skew, offsets, self._sensor.bands))

    def _with_terms(self) -> Problem:
        """The problem with all sparse terms. A break's steps are taken as they now are."""
        first, now = self._first_poses, self.problem.poses
        skews = self.problem.velocities * self.problem.shared["share"]
        wheels = self.wheels if self.result.settings.adjust else None
        covariances = wheels.covariances if wheels else self._covariances
        steps = links.steps(first, self._size, covariances, self._breaks, self._slides, skews)
        for start, end in set(self._breaks) - set(self._slides):
            steps.measured[start:end] = motions(now[start : end + 1])
        is_placed = any(term.scans.shape[1] == 1 and len(term.scans) for term in self._ties)
        groups = np.arange(len(now))
        if not is_placed:
            groups = np.where(groups == self.origin, -1, groups - (groups > self.origin))
        problem = dataclasses.replace(self.problem, groups=groups, terms=(steps, *self._ties))
        problem = wheels.applied(problem) if wheels else problem
        if self._world:
            return self._world.applied(problem)
        if self._gravity and self.result.settings.adjust:
            return self._gravity.applied(problem)
        return problem

    def _solve_sparse(self, is_solved: bool = False) -> None:
        if is_solved:
            self._update(self.problem)
            return
        problem, self._equations = self._with_terms(), None
        priors = {name: prior for name, prior in problem.priors.items() if name not in SENSOR}
        if len(problem.terms) > 1:
            solved = solve(dataclasses.replace(problem, priors=priors))
            self._update(dataclasses.replace(solved, priors=problem.priors))

    def _position_variances(self) -> np.ndarray | None:
        if self.result.poses_given and not (self.result.placed_in or self._world):
            return None
        equations, self._equations = self.equations, None  # the map needs their memory
        variances = np.einsum("nii->n", equations.position_covariances())
        world = self._world or Ties()
        return world.optimism**2 * variances + world.variances
