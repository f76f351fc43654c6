"""Runs `slam.step` scan by scan, chains its motions in float64, and keeps the scans."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxlidar import slam
from jaxlidar.errors import InputError
from jaxlidar.host_poses import orthonormalized
from jaxlidar.runtime.kernels import host, to_device
from jaxlidar.slam import motion, odometry, startup, verdict
from jaxlidar.slam.continuous import filters
from jaxlidar.slam.continuous.deskewing import DEGREE
from jaxlidar.slam.startup import FirstMotion
from jaxlidar.workflows.depth.model import DepthModel
from jaxlidar.workflows.slam import kernels
from jaxlidar.workflows.slam.map_result import ScanReport
from jaxlidar.workflows.slam.maps.store import ScanStore
from jaxlidar.workflows.slam.preparation import Preparer
from jaxlidar.workflows.slam.samples import Prepared, corrected, with_true_normals
from jaxlidar.workflows.slam.wheel_prior import WheelGuess, WheelPrior, twist_of

if TYPE_CHECKING:
    from jaxlidar.workflows.slam.imu.feed import Feed

PointWeights = Callable[[Array, Array, Array], Any]  # of a sample's points, normals and mask

_FRAGMENT = 1 / 3  # of the second scan's returns; a first scan with fewer does not seed the map
_SHORTEST_INTERVAL = 0.2  # of the usual; stamps that are closer say nothing of the motion


class Source(NamedTuple):
    """What the odometry knows of a recording besides its scans.

    Attributes:
      prepare: that the scans come from.
      model: that corrects them.
      stamps: of all scans so far, in seconds.
      weights: the user's function for those of the points.
    """

    prepare: Preparer
    model: DepthModel | None = None
    stamps: np.ndarray | None = None
    weights: PointWeights | None = None


def checked_weights(weights: Any) -> PointWeights | None:
    """A user's argument."""
    if weights is not None and not callable(weights):
        raise InputError("weights", "must be a function of a scan's points, normals and mask")
    return weights


class _Running(NamedTuple):
    """A step that the device may still be working on, with the inertial filter's mean after it.

    If `wheels` gave its prior, that is kept, with what the motion model would have given.
    """

    scan: Prepared
    info: Callable[[], slam.Info]
    imu_mean: Array | None
    wheels: tuple[WheelGuess, motion.Prediction] | None


class Odometer:
    """Dispatches each scan before it fetches the last one's result, so the device never waits.

    Attributes:
      poses: of the scans so far, after `wait_for_result`.
      reports: on them.
      steps: the `Info` of each, from `first` on.
      store: the scans that have a place.
      intervals: for each scan that was added, the time since the last, in usual intervals.
      wheel_steps: for each, its `Prepared.wheel_step`.
      wheel_priors: for each of `steps`, the covariance of the prior that those gave, or None.
      first: the scan that seeded the map.
      imu: in use, or None.
      wheels: what has been learned of those.
      model: the source's, on the device; None if it changes nothing.
    """

    def __init__(
        self, source: Source, start: FirstMotion | None = None, imu: "Feed | None" = None
    ) -> None:
        self.poses: list[np.ndarray] = []
        self.reports: list[ScanReport] = []
        self.steps: list[Any] = []
        self.store = ScanStore()
        self.intervals: list[float] = []
        self.wheel_steps: list[np.ndarray | None] = []
        self.wheel_priors: list[np.ndarray | None] = []
        self.first, self.imu, self.wheels = 0, imu, WheelPrior()
        self._source, self._first_motion, self._history = source, start, verdict.History()
        self.model = None if not source.model or source.model.is_zero else to_device(source.model)
        self._middles: list[float] = []  # seconds from each stamp to the instant of its pose
        self._state: Any = None
        self._seed: Prepared | None = None  # until the second scan has shown it to be whole
        self._running: _Running | None = None

    @property
    def times(self) -> np.ndarray | None:
        """The instant of each pose, in seconds; None if the recording has no stamps."""
        stamps, count = self._source.stamps, len(self.poses)
        return None if stamps is None else np.add(stamps[:count], self._middles[:count])

    @property
    def sweeps(self) -> np.ndarray:
        """Each scan's motion within its sweep."""
        return np.array([np.zeros((DEGREE, 6))] * self._unseen + [s.sweep for s in self.steps])

    @property
    def covariances(self) -> np.ndarray:
        """Of the step that led to each scan."""
        return np.array([np.zeros((6, 6))] * self._unseen + [s.covariance for s in self.steps])

    def add(self, scan: Prepared, hint: np.ndarray | None) -> None:
        """Starts on the next scan; `hint` is previous_from_current from another source, if any."""
        self._clock(scan)
        self.wheel_steps.append(scan.wheel_step)
        seed, self._seed = self._seed, None
        if self._state is None:
            self._begin(scan)
        elif seed is not None and seed.returns < _FRAGMENT * scan.returns:
            self._start_from_second(seed, scan)
        else:
            running = self._step(scan, hint, scan.wheel_step)
            self.wait_for_result()
            self._running = running

    def attach(self, imu: "Feed", *, leads: bool = False) -> None:
        """Takes in an IMU from the next scan on. It leads once it has predicted the scans better."""
        self.wait_for_result()
        given = self._state.filters, *to_device(imu.first), jax.device_put(leads)
        self.imu, self._state = (
            imu,
            self._state._replace(filters=kernels.call(filters.with_imu, *given)),
        )

    def wait_for_result(self) -> None:
        """Of the scan that was started last."""
        if self._running is None:
            return
        (scan, fetch, imu_mean, wheels), self._running = self._running, None
        info = fetch()
        if self.imu and info.by_imu and imu_mean is not None:
            self.imu.note(len(self.poses), host(imu_mean))
        self._record(scan, info, wheels)
        if scan.wheel_step is not None and self.reports[-1].is_measured:
            self.wheels.learn(scan.wheel_step, np.asarray(info.motion))

    def forget(self, count: int) -> None:
        """Drops the first so many scans, and all that only a result needs. The rest count from 0."""
        del self.poses[:count], self.reports[:count], self.intervals[:count], self._middles[:count]
        del self.steps[: -len(self.poses)], self.wheel_priors[: -len(self.poses)]
        del self.wheel_steps[:count]
        self.first, self.store = max(self.first - count, 0), ScanStore()
        if self.imu and count:
            self.imu.forget()

    def thickness(self) -> float:
        """Of the local map's planes, in metres."""
        self.wait_for_result()
        return kernels.thickness(self._state) if self._state else np.inf

    @property
    def _unseen(self) -> int:
        return len(self.poses) - len(self.steps)

    def _step(self, scan: Prepared, guess: Any, wheel_step: np.ndarray | None = None) -> _Running:
        spread, wheels = None, None
        if wheel_step is not None:
            self.wait_for_result()  # so that the last step has been learned from
            if self.wheels.agrees:
                given = self._state.motion, to_device(self.intervals[-1]), None
                wheels = self.wheels.predict(wheel_step), kernels.call(odometry.predict, *given)
                guess, spread = wheels[0]
        state, phases, window = self._state, scan.phases and scan.phases[1], self._window(scan)
        interval, guess, spread, phases = to_device((self.intervals[-1], guess, spread, phases))
        jit = kernels.compiled
        if phases is not None:  # its normals were estimated on skewed points
            guessed = None if guess is None else motion.Guess(guess, spread)
            known = state.motion, state.filters, state.scans, interval, guessed
            predicted = kernels.call(
                odometry.predict_sweep, *known, scan.sparse.valid, phases, window
            )
            scan = with_true_normals(scan, predicted[0].expected.sweep)
            jit = kernels.reusing(odometry.predict_sweep, predicted)
        sample, weigh = corrected(scan.sparse, self.model), self._source.weights
        self._state, info = slam.step(
            state,
            *sample,
            guess,
            phases,
            guess_covariance=spread,
            interval=interval,
            imu=window,
            weights=weigh and to_device(weigh(*sample)),
            jit=jit,
        )
        inertial = self._state.filters.inertial
        return _Running(scan, kernels.fetch_later(info), inertial and inertial.mean, wheels)

    def _window(self, scan: Prepared) -> slam.ImuWindow | None:
        index, stamps, usual = (
            len(self._middles) - 1,
            self._source.stamps,
            self._source.prepare.usual_interval,
        )
        if self.imu is None or stamps is None or not usual:
            return None
        reach = float(np.abs(scan.phases[1]).max()) if scan.phases else 0.0
        elapsed = self.intervals[-1] * (index > self.first)
        return jax.device_put(self.imu.window(stamps[index] + scan.middle, elapsed, reach, usual))

    def _record(self, scan: Prepared, info: slam.Info, wheels: Any = None) -> None:
        is_borne_out = False
        if wheels is not None:
            own = jax.device_get(wheels[1])
            miss = twist_of(np.asarray(info.motion)) - own.twist
            surprise = miss @ np.linalg.solve(own.covariance, miss) / 6
            info, is_borne_out = verdict.with_wheels(info, wheels[0].covariance, surprise)
        self._history, is_doubtful = verdict.judge(self._history, info, is_borne_out)
        self._keep(scan, orthonormalized(self.poses[-1] @ info.motion), info, is_doubtful)
        self.wheel_priors[-1] = wheels and wheels[0].covariance + motion.LEAST_NOISE

    def _keep(self, scan: Prepared, pose: np.ndarray, info: slam.Info, is_doubtful: bool) -> None:
        if not info.lost:
            self.store.put(len(self.poses), scan)
        self.poses.append(pose)
        self.steps.append(info)
        self.wheel_priors.append(None)
        self.reports.append(self._report(scan, info, is_doubtful))

    def _clock(self, scan: Prepared) -> None:
        index, stamps, usual = (
            len(self._middles),
            self._source.stamps,
            self._source.prepare.usual_interval,
        )
        self._middles.append(scan.middle)
        interval = 1.0
        if stamps is not None and usual is not None and 0 < index < len(stamps):
            seconds = stamps[index] - stamps[index - 1] + scan.middle - self._middles[-2]
            interval = round(float(seconds / usual), 4)  # Unix times have no more digits
        self.intervals.append(interval if interval > _SHORTEST_INTERVAL else 1.0)

    def _begin(self, scan: Prepared) -> None:
        self.first = len(self.poses)
        if scan.dense is None:
            self.poses.append(np.eye(4))
            self.reports.append(
                ScanReport(scan.name, scan.returns, False, 0.0, 0.0, ("too_few_points",))
            )
            return
        self._seed = scan
        self._reset(self._first_motion)
        if self.imu:
            self.attach(self.imu, leads=True)
        self._keep(scan, np.eye(4), self._step(scan, None).info(), is_doubtful=False)
        if self._first_motion:
            given = self._state.motion, self._state.scans, self._first_motion
            self._state = self._state._replace(motion=kernels.call(startup.moving, *given))

    def _reset(self, start: FirstMotion | None) -> None:
        state = kernels.call(slam.init, to_device(self._source.prepare.settings.voxel_size))
        if start is not None:
            state = state._replace(filters=kernels.call(filters.seeded, state.filters, start.sweep))
        self._state = state

    def _start_from_second(self, first: Prepared, second: Prepared) -> None:
        """A fragment finds its place in a whole scan, where a whole scan would hardly overlap it."""
        imu, self.imu = self.imu, None
        self._reset(None)
        self._step(second._replace(phases=None), None)
        info = self._step(first._replace(phases=None), None).info()
        step: Any = np.linalg.inv(info.motion)
        self._reset(self._first_motion)
        self._record(
            second, info._replace(motion=step, sweep=self._step(second, step).info().sweep)
        )
        if imu:
            self.attach(imu)

    def _report(self, scan: Prepared, info: slam.Info, is_doubtful: bool) -> ScanReport:
        raised = {
            "too_few_points": not info.usable,
            "lost": info.lost,
            "unconstrained": info.unconstrained > 0,
            "doubtful": is_doubtful,
            "not_converged": info.registered and not info.converged,
            "no_grid": scan.method not in (None, self._source.prepare.settings.normals),
        }
        return ScanReport(
            name=scan.name,
            points=scan.returns,
            registered=bool(info.registered),
            overlap=float(info.overlap),
            rms=float(info.rms),
            flags=tuple(flag for flag, is_raised in raised.items() if is_raised),
        )
