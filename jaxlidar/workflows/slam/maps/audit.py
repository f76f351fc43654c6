"""The one check of poses that we did not estimate, for `map` and `calibrate` alike."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxlidar.host_poses import rotation_angles
from jaxlidar.settings import MapSettings
from jaxlidar.workflows.inputs import Clouds
from jaxlidar.workflows.slam.breaks import Break, stretches
from jaxlidar.workflows.slam.map_result import ScanReport
from jaxlidar.workflows.slam.maps.mistakes import likely_cause
from jaxlidar.workflows.slam.maps.placed import PlacedScans, Track, read_along
from jaxlidar.workflows.slam.maps.scan_pairs import FEWEST_PROBES, Keyframe, Pair, PairFit, Probes
from jaxlidar.workflows.slam.maps.store import ScanStore
from jaxlidar.workflows.slam.samples import Prepared, Sample

# A scan becomes the keyframe this far from the last: voxels, radians and scans.
_BASELINE, _TURN, _AGE = 4.0, np.radians(30), 20
_CHANGED_CONFLICT = 0.6  # at a revisit, when doors and vehicles may have moved
_PAIRS_FOR_A_CAUSE = 4  # that failed, and up to twice as many of the others
# Of the scale, and in radians a metre. A drift must exceed these by two standard errors.
_MOST_DRIFT, _FEWEST_STEPS = np.array([0.01, *np.radians([0.05] * 3)]), 4
_TRIAL_SCANS, _CLEARLY_BETTER = 5, 0.8
_LEVERS = np.repeat([1.0, 8.0], 3)  # metres at which a turn is weighed against a shift


class Audit:
    """Takes the scans in order, and tries each against a keyframe shortly before it.

    Each new keyframe is also tried against the oldest one at its place.

    Attributes:
      reports: on the scans so far.
      doubtful: the scans that did not fit.
      pairs: how many were tried.
    """

    def __init__(
        self, poses: np.ndarray, used: np.ndarray, progress: Callable[[ScanReport], object] | None
    ) -> None:
        self.reports: list[ScanReport] = []
        self.doubtful, self.pairs = list[int](), 0
        self._poses, self._used, self._progress = poses, used, progress
        self._keyframes: list[Keyframe] = []  # the last, and the one before
        self._earlier: list[Probes] = []
        self._failed, self._spread, self._stride = list[Pair](), list[Pair](), 1
        self._drifts: list[np.ndarray] = []

    def __call__(self, index: int, scan: Prepared, sample: Sample | None, settings: Any) -> None:
        """Judges a scan by its deskewed sample, which is None if it is not in the map."""
        fit = None if sample is None else self.judge(index, sample, settings.voxel_size)
        raised = {
            "no_pose": not self._used[index],
            "too_few_points": scan.dense is None,
            "doubtful": index in self.doubtful[-1:],
            "no_grid": scan.method not in (None, settings.normals),
        }
        flags = tuple(flag for flag, is_raised in raised.items() if is_raised)
        overlap, rms = fit[:2] if fit else (0.0, 0.0)
        self.reports.append(ScanReport(scan.name, scan.returns, bool(fit), overlap, rms, flags))
        if self._progress:
            self._progress(self.reports[-1])

    @property
    def breaks(self) -> tuple[Break, ...]:
        """Those of the doubtful scans; or the whole recording, if all steps err alike."""
        return ((0, len(self._poses) - 1),) if self._drift().any() else stretches(self.doubtful)

    def cause(self, suspect: str = "", poses: np.ndarray | None = None) -> str:
        """What is likely wrong with the poses, or with others, as a clause; empty if nothing is.

        It is the `suspect`, if there is one and no usual mistake explains the misfit.
        """
        if not self._failed and not self._drift().any():
            return ""
        poses = self._poses if poses is None else poses
        return likely_cause(self._failed, self._spread, poses, self._drift(), suspect)

    def judge(self, index: int, sample: Sample, size: float) -> PairFit | None:
        """The same with no report. None if there was nothing to try the scan against."""
        points, normals, valid = jax.device_get(sample)
        points, normals = points[valid], normals[valid]
        probes, fit, is_doubtful = Probes.of(index, points, normals, size), None, False
        has_probes = len(probes.points) >= FEWEST_PROBES
        if self._keyframes and has_probes:
            pair, *others = (Pair(key, probes) for key in self._keyframes)
            fit = pair.fit(pair.step(self._poses))
            for other in others * fit.has_failed:  # a sparse keyframe may share little with it
                fit = max(fit, other.fit(other.step(self._poses)), key=lambda own: own.overlap)
            is_doubtful = fit.has_failed or self._has_jumped(pair)
            self._note(pair, fit, is_doubtful)
        if has_probes and (is_doubtful or self._is_far(index, size)):
            key = Keyframe(index, points, normals, size)
            self._keyframes = [key, *self._keyframes[: not is_doubtful]]
            if not is_doubtful and (old := self._revisited(index, size)):
                pair = Pair(key, old)
                is_doubtful = pair.fit(pair.step(self._poses)).is_misplaced(_CHANGED_CONFLICT)
            self._earlier += [probes] * (not is_doubtful)
        self.doubtful += [index] * is_doubtful
        return fit

    def _has_jumped(self, pair: Pair) -> bool:
        """Whether the scan fits better where the step before it would lead."""
        index, steady = pair.probes.scan, pair.step(self._poses)
        before, last = self._poses[[max(index - 2, 0), index - 1], :3, 3]
        steady[:3, 3] = np.linalg.solve(self._poses[pair.key.scan], [*2 * last - before, 1])[:3]
        return pair.prefers(steady, pair.step(self._poses))

    def _note(self, pair: Pair, fit: PairFit, has_failed: bool) -> None:
        self._drifts += [] if fit.drift is None else [fit.drift]
        self._failed += [pair] * (has_failed and len(self._failed) < _PAIRS_FOR_A_CAUSE)
        self._spread += [pair] * (self.pairs % self._stride == 0)
        self.pairs += 1
        if len(self._spread) > 2 * _PAIRS_FOR_A_CAUSE:
            self._spread, self._stride = self._spread[::2], 2 * self._stride

    def _drift(self) -> np.ndarray:
        """The median `PairFit.drift`, or zero where that is not clear. One step is too short to show it."""
        if len(self._drifts) < _FEWEST_STEPS:
            return np.zeros(4)
        low, median, high = np.percentile(self._drifts, (25, 50, 75), axis=0)
        error = (high - low) / np.sqrt(len(self._drifts))
        return median * (np.abs(median) > _MOST_DRIFT + 2 * error)

    def _is_far(self, index: int, size: float) -> bool:
        if not self._keyframes:
            return True
        step = np.linalg.solve(self._poses[self._keyframes[0].scan], self._poses[index])
        is_old = index - self._keyframes[0].scan >= _AGE
        is_away = np.linalg.norm(step[:3, 3]) > _BASELINE * size
        return bool(is_old or is_away or rotation_angles(step) > _TURN)

    def _revisited(self, index: int, size: float) -> Probes | None:
        earlier = self._earlier[:-1]
        places = self._poses[[probes.scan for probes in earlier], :3, 3]
        is_near = np.linalg.norm(places - self._poses[index, :3, 3], axis=1) < _BASELINE * size
        return earlier[int(np.argmax(is_near))] if is_near.any() else None


def are_deskewed_already(
    clouds: Clouds, poses: np.ndarray, track: Track, settings: MapSettings
) -> bool:
    """Whether scans with times fit clearly better as they are, at `poses`, where the motion changes most."""
    if track.sweeps is None or settings.deskew != "times" or len(poses) < _TRIAL_SCANS:
        return False
    changes = np.linalg.norm(np.diff(track.sweeps[:, 0], axis=0) * _LEVERS, axis=1)
    changes *= track.used[1:] & track.used[:-1]
    first = np.argmax(np.convolve(changes, np.ones(_TRIAL_SCANS - 1), "valid"))
    rows = first + np.arange(_TRIAL_SCANS)
    swept = track.some(rows)
    misfits = []
    for own in (swept, swept._replace(poses=poses[rows], sweeps=None)):
        prepare, scans = read_along(clouds.only(rows), own, settings)
        audit, placed = Audit(own.poses, own.used, None), PlacedScans(ScanStore(), own, None)
        for index, scan in enumerate(scans):
            placed.store.put(index, scan)
            if own is swept and scan.phases is None:
                return False
            audit(index, scan, placed.sample(index), prepare.settings)
        misfits.append(sum(report.rms / max(report.overlap, 0.1) for report in audit.reports))
    return misfits[1] < _CLEARLY_BETTER * misfits[0]
