"""When each point was measured, in units of the time from one scan to the next."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxlidar.beams.clock import Clock, SweepTimes, settled, sweep_of, within_the_hour
from jaxlidar.beams.rays import TURN, quantile, wrapped
from jaxlidar.beams.times import UNITS, has_time_field, ticks_of, without_outliers
from jaxlidar.host_poses import as_steps
from jaxlidar.io.cloud import Cloud
from jaxlidar.io.stamps import OPENING_SCANS, usual_interval
from jaxlidar.slam.continuous.deskewing import DEGREE
from jaxlidar.workflows.inputs import read_ahead

ESTIMATED = "the skew was estimated from the map"
SWEEP_NODES = np.linspace(-1, 1, 21)  # at which a sweep's polynomial is fitted, in half sweeps

_FEWEST_RETURNS = 200  # of a scan that has a say in settling the clock
_SWEEPS_AN_INTERVAL = (0.4, 300)  # stamps outside these limits are not in seconds
_USUAL_TURN, _SLOWEST_TURN = 0.1, 0.21  # seconds
_SHORTEST_INTERVAL = 0.2  # of the usual; times that are closer say nothing of the motion


class Skew(NamedTuple):
    """The sweep of a spinning sensor whose points have no times, as the map shows it.

    Attributes:
      start: the azimuth at which it starts.
      share: of the usual interval between scans that it takes; negative if it turns clockwise.
      from_first_return: `start` is counted from each scan's first return, and not from +x.
    """

    start: float
    share: float
    from_first_return: bool = False

    @property
    def sense(self) -> str:
        """Seen from the sensor's +z."""
        return "clockwise" if self.share < 0 else "counterclockwise"

    def phases(self, points: np.ndarray, first_azimuth: float) -> np.ndarray:
        """Those of a scan's (N, 3) points, in usual intervals."""
        return self.share * turn_phases(points, self.start + self.from_first_return * first_azimuth)


class SweepClock:
    """Follows one recording. A sweep is taken to last until the next scan, unless stamps say otherwise.

    The unit, period and reference instant of the point times are settled by the first few scans:
    before the first is used if they come through `primed`, and else as they arrive.

    Attributes:
      middle: seconds from the last scan's stamp to the instant of its phase zero; 0 with no phases.
      reason: why the last scan has phases, or has none.
    """

    def __init__(self, mode: str, stamps: np.ndarray | None, skew: Skew | None = None) -> None:
        self.middle, self.reason, self._skew = 0.0, "no scan has been read", skew
        self._mode, self._stamps, self._interval = mode, stamps, usual_interval(stamps)
        self._turn = _turn_in_intervals(stamps)
        self._clock: Clock | None = None
        self._sweeps: list[SweepTimes] = []
        self._shares: list[float] = []  # of a turn, from a scan's first point to its last
        self._is_primed, self._row = False, -1

    def primed(self, clouds: Iterable[Cloud]) -> Iterator[Cloud]:
        """The same scans, once the first few have settled the clock. They must be all, in order."""
        return read_ahead(clouds, OPENING_SCANS * (self._mode != "off"), self._prime)

    def phases(self, cloud: Cloud, share_of_turn: float) -> np.ndarray | None:
        """(N,) from the middle of the sweep, in usual intervals; None if it is not to be deskewed."""
        self.middle, self._row = 0.0, self._row + 1
        if self._mode == "off":
            self.reason = "deskewing is switched off"
            return None
        phases = self._from_times(cloud, share_of_turn)  # also finds the middle for the azimuths
        if self._skew:
            self.reason = ESTIMATED
            return np.nan_to_num(self._skew.phases(cloud.points, first_azimuth(cloud)))
        if self._mode == "azimuth":
            self.reason = "the points' times are taken from their azimuths"
            return _from_azimuth(cloud) * self._turn
        return phases

    def _prime(self, clouds: Iterator[Cloud]) -> None:
        for row, cloud in enumerate(clouds):
            self._observe(cloud, row)
            if len(cloud) >= _FEWEST_RETURNS and not has_time_field(cloud):
                break
        self._is_primed = len(self._sweeps) > 2
        if self._clock and not self._clock.are_offsets and self._interval is None:
            centres = np.array([sweep.centre for sweep in self._sweeps]) / self._clock.unit
            self._interval = usual_interval(centres) if self._is_primed else None

    def _observe(self, cloud: Cloud, row: int) -> None:
        sweep = sweep_of(cloud, row)
        if sweep is not None:
            self._sweeps.append(sweep)
            full = [sweep for sweep in self._sweeps if sweep.returns >= _FEWEST_RETURNS]
            self._clock = settled(full or self._sweeps, self._stamps)

    def _from_times(self, cloud: Cloud, share_of_turn: float) -> np.ndarray | None:
        is_new = not self._sweeps or self._row > self._sweeps[-1].row
        if is_new and not self._is_primed and len(self._sweeps) < OPENING_SCANS:
            self._observe(cloud, self._row)
        clock = self._clock
        if clock is None or (ticks := ticks_of(cloud, clock.field)) is None:
            has_field = has_time_field(cloud)
            self.reason = "the points' times are equal" if has_field else "the points have no times"
            return None
        if clock.restarts:
            self.reason = f"the times in the field {clock.field!r} start again within each sweep"
            return None
        seconds = ticks.values / clock.unit
        some = seconds[:: 1 + len(seconds) // 512]
        median = quantile(some) if np.isfinite(quantile(some)) else np.nanmin(seconds)
        reach = 1.25 * clock.duration / min(self._shares, default=1)
        seconds = without_outliers(seconds, median - reach, median + reach)
        first, last = float(seconds.min()), float(seconds.max())
        if not first < last:
            self.reason = "the points' times do not fit the recording's clock"
            return None
        self.reason = f"the points have times, in {UNITS[clock.unit]} in the field {clock.field!r}"
        zero = self._zero(clock, ticks.origin / clock.unit, first, last)
        phases = np.zeros(len(cloud))
        phases[ticks.valid] = (seconds - zero) / self._scan_interval(clock, seconds, share_of_turn)
        return phases

    def _zero(self, clock: Clock, origin: float, first: float, last: float) -> float:
        """Phase zero in seconds from `origin`, as `first` and `last` are; sets `middle` to match."""
        centre = (first + last) / 2
        if clock.middle is None:  # most drivers stamp a scan with its first point
            self.middle = centre - first
            return centre
        self.middle = clock.middle
        if clock.are_offsets:  # one instant for all scans keeps their poses evenly spaced
            is_near = abs(origin + centre - clock.middle) < 0.6 * clock.duration
            return clock.middle - origin if is_near else centre
        # Scans that were not usable have been left out, so this one's stamp has to be found.
        known = (
            np.zeros(0) if self._stamps is None else self._stamps
        )  # a live source drops old ones
        stamps = np.array(known[min(self._row, len(known) - 1) :][:256])
        leads = within_the_hour(origin + centre - stamps)
        if len(near := np.flatnonzero(np.abs(leads - clock.middle) < clock.duration / 2)):
            self.middle = float(leads[near[0]])
            self._row += int(near[0])
        return centre

    def _scan_interval(self, clock: Clock, seconds: np.ndarray, share_of_turn: float) -> float:
        """Seconds from one scan to the next: by the stamps, or else those of a full turn."""
        if len(self._shares) < OPENING_SCANS and np.ptp(seconds) > 0.8 * clock.duration:
            unseen = np.diff(np.sort(seconds)).max()  # the part of the turn that had no returns
            self._shares.append(min(share_of_turn / max(1 - unseen / np.ptp(seconds), 0.01), 1))
        period = clock.duration / float(np.median(self._shares or 1))
        fewest, most = _SWEEPS_AN_INTERVAL
        if self._interval is not None and fewest < self._interval / period < most:
            return self._interval
        return period


def turn_phases(points: np.ndarray, start: np.ndarray | float) -> np.ndarray:
    """From -0.5 to 0.5 over a counterclockwise turn from the azimuth `start`, for (N, 3) points."""
    turns = (np.arctan2(points[:, 1], points[:, 0]) - start) / TURN
    return (turns - np.floor(turns) - 0.5).astype(np.float32)


def first_azimuth(cloud: Cloud) -> float:
    """That of a scan's first return."""
    x, y, _ = cloud.points[np.argmax(cloud.valid)]
    return float(np.arctan2(y, x))


def instants_of(times: np.ndarray | None) -> np.ndarray | None:
    """The scans' times in usual intervals; None if there are no such."""
    if times is None or not (usual := usual_interval(times)):
        return None
    steps = np.diff(times, prepend=times[0]) / usual
    return np.cumsum(np.where(steps > _SHORTEST_INTERVAL, steps, 1.0))


def intervals(stamps: np.ndarray | None, index: int) -> float:
    """How many usual intervals lie between a scan and the one before: 2 after a dropped scan."""
    if stamps is None or not 0 < index < len(stamps):
        return 1.0
    usual = np.median(np.diff(stamps[max(index - 20, 0) : index + 20]))
    return (
        float(np.clip(np.round((stamps[index] - stamps[index - 1]) / usual), 1, 20))
        if usual > 0
        else 1.0
    )


def velocities(poses: np.ndarray, stamps: np.ndarray | None) -> np.ndarray:
    """`sweeps_of` a recording's scans, where only gaps of whole intervals in the stamps count."""
    return sweeps_of(poses, np.cumsum([intervals(stamps, index) for index in range(len(poses))]))


def sweeps_of(poses: np.ndarray, instants: np.ndarray) -> np.ndarray:
    """Each scan's motion within its sweep, as `slam.Info.sweep`, from the poses around it.

    That is the cubic through three other poses at either end, and else the parabola through two.
    `instants` are in usual intervals.
    """
    count = len(poses)
    sweeps = np.zeros((count, DEGREE, 6))
    inner, near = np.arange(1, count - 1), np.arange(1, min(count, 4))
    for rows, offsets in ((inner, [-1, 1]), ([0], near), ([count - 1], -near)):
        others = np.add.outer(rows, offsets)
        if others.size:
            places = as_steps(np.linalg.inv(poses[rows])[:, None] @ poses[others])
            since = instants[others] - instants[rows, None]
            powers = since[..., None] ** np.arange(1, len(offsets) + 1)
            sweeps[rows, : len(offsets)] = np.linalg.solve(powers, places)
    return sweeps


def fitted_sweeps(poses: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The middle ones of (N, K, 4, 4) poses at the nodes, and the sweeps through them all."""
    middles = poses[:, len(SWEEP_NODES) // 2]
    places = as_steps(np.linalg.inv(middles)[:, None] @ poses)
    powers = np.arange(1, DEGREE + 1)
    fitted = np.linalg.pinv(SWEEP_NODES[:, None] ** powers) @ places
    return middles, fitted / reach ** powers[:, None]


def _from_azimuth(cloud: Cloud) -> np.ndarray:
    """The sweep starts at the first return, and turns the way that the rows mostly do."""
    valid, phases = cloud.valid, np.zeros(len(cloud))
    azimuth = np.arctan2(cloud.points[valid, 1], cloud.points[valid, 0])
    steps = wrapped(np.diff(azimuth))
    way = 1 if np.sum(steps[np.abs(steps) < 0.1]) > 0 else -1
    phases[valid] = (way * (azimuth - azimuth[0]) + 0.01) % TURN / TURN
    return (phases - phases.max() / 2) * valid


def _turn_in_intervals(stamps: np.ndarray | None) -> float:
    """The share of the usual interval that a turn takes: less than all, if turns were left out."""
    if stamps is None or (usual := usual_interval(stamps)) is None:
        return 1.0
    steps = np.diff(stamps) / usual
    if usual < _SLOWEST_TURN and np.mean(np.abs(steps - np.rint(steps)) < 0.25) > 0.9:
        return 1.0
    turns = max(round(usual / _USUAL_TURN), 1)
    return 1 / turns if turns < _SWEEPS_AN_INTERVAL[1] else 1.0
