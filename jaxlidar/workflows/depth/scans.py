"""The scans that a calibration works on, held on the host."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlidar.depth.beams import Beams
from jaxlidar.depth.models import Model
from jaxlidar.depth.optimize import pose_groups
from jaxlidar.host_poses import as_poses
from jaxlidar.runtime.processes import ProcessGroup
from jaxlidar.workflows.depth.model import DepthModel
from jaxlidar.workflows.slam.samples import Sample, placed_sample

_SOME_POINTS, _CURVE_POINTS = 16384, 4096


class CalibrationScans(NamedTuple):
    """Samples of scans as they were measured, in order of sequence.

    Attributes:
      samples: for each scan its points, normals (zero for none) and mask; None if another process has it.
      sweeps: for each scan its points' phases and its motion within the sweep; None if it is rigid.
      poses: (S, 4, 4) float64 world-from-sensor; each sequence has a world of its own.
      sequences: (S,) each scan's sequence, counted from 0.
      segments: (S,) its stretch between breaks, counted through all sequences; two share no patch.
      processes: the processes that share the samples.
      thinned: for the published method, each scan's points and normals as the paper has them.
    """

    samples: list[Any]
    sweeps: list[tuple[np.ndarray, np.ndarray] | None]
    poses: np.ndarray
    sequences: np.ndarray
    segments: np.ndarray
    processes: ProcessGroup
    thinned: Sequence[tuple[np.ndarray, np.ndarray]] = ()

    @property
    def own(self) -> list[int]:
        """The scans whose samples this process has."""
        return [scan for scan, sample in enumerate(self.samples) if sample is not None]

    def straightened(self, scan: int, model: DepthModel | None = None) -> Sample:
        """One of `own`, corrected by `model` and then deskewed."""
        return placed_sample(jax.device_put(self.samples[scan]), self.sweeps[scan], model)

    def groups(self, mode: str) -> np.ndarray:
        """Which pose correction each scan takes; the first of each segment is held."""
        return pose_groups(self.segments if mode == "scan" else self.sequences, mode)

    def some(self, rows: np.ndarray) -> "CalibrationScans":
        """Only these scans."""
        return CalibrationScans(
            samples=[self.samples[row] for row in rows],
            sweeps=[self.sweeps[row] for row in rows],
            poses=self.poses[rows],
            sequences=self.sequences[rows],
            segments=self.segments[rows],
            processes=self.processes,
        )


class Fit(NamedTuple):
    """What a calibration method found."""

    model: DepthModel
    poses: np.ndarray
    supported: bool  # held-out patches bear the model out
    trusted: bool  # the data allowed a judgement at all
    verdict: str
    details: dict[str, Any]


TOO_LITTLE_MOTION = (
    "too little motion to calibrate: no surface is seen from places far enough apart. Record while "
    "moving at least a few metres along walls; turning on the spot does not help"
)
NO_PLANES = (
    "no planes that several scans share: check that the poses belong to these scans, and record "
    "large flat surfaces, such as a corridor's walls, from several places"
)


def refusal(model: DepthModel, scans: CalibrationScans, reason: str) -> Fit:
    """No judgement, with the poses as they were; `model` is the zero model."""
    return Fit(model, scans.poses, supported=False, trusted=False, verdict=reason, details={})


def corrected_poses(poses: np.ndarray, corrections: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Eq. 9's poses, in float64."""
    return poses @ as_poses(np.asarray(corrections)[groups] * (groups >= 0)[:, None])


def some_points(scans: CalibrationScans) -> list[np.ndarray]:
    """Points at random from all scans, as they were measured, and their normals."""
    each = -(-_SOME_POINTS // len(scans.samples))

    def of_scan(scan: int) -> tuple[np.ndarray, np.ndarray]:
        sample = scans.samples[scan]
        rows, rng = np.flatnonzero(sample.valid), np.random.default_rng(scan)
        rows = rng.choice(rows, min(each, len(rows)), replace=False)
        return sample.points[rows], sample.normals[rows]

    return scans.processes.joined(
        lambda: [np.concatenate(part) for part in zip(*map(of_scan, scans.own), strict=True)]
    )


def depths_and_angles(scans: CalibrationScans) -> tuple[np.ndarray, np.ndarray]:
    """Of some of the points with a normal."""
    points, normals = some_points(scans)
    planar = np.flatnonzero(normals.any(axis=1))
    planar = planar[np.linspace(0, len(planar) - 1, _CURVE_POINTS * bool(len(planar))).astype(int)]
    depths = np.linalg.norm(points[planar], axis=1)
    cosines = np.abs(np.sum(points[planar] * normals[planar], axis=1)) / depths
    return depths, np.arccos(np.minimum(cosines, 1))


def fitted_model(
    function: Model,
    weights: Any,
    seen: tuple[np.ndarray, np.ndarray],
    covariance: Any = None,
    beams: Beams | None = None,
) -> DepthModel:
    """A model limited to the middle 99.5% of the depths and angles `seen`."""
    ranges = (
        tuple(np.percentile(v, (0.25, 99.75)).tolist()) if len(v) else (0.0, 0.0) for v in seen
    )
    depths, angles = ranges
    return DepthModel(function, jax.device_get(weights), depths, angles, covariance, beams)
