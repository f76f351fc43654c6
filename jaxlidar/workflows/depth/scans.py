"""The scans that a calibration works on, held on the host."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlidar.depth.models import Model
from jaxlidar.geometry.pose_graph import as_poses
from jaxlidar.runtime.processes import ProcessGroup
from jaxlidar.workflows.depth.model import DepthModel


class CalibrationScans(NamedTuple):
    """Samples of scans in their sensor frames, in order of sequence.

    Attributes:
      samples: for each scan its points, normals (zero for none) and mask; None if another process has it.
      poses: (S, 4, 4) float64 world-from-sensor; each sequence has a world of its own.
      sequences: (S,) each scan's sequence, counted from 0.
      processes: the processes that share the samples.
      thinned: for the published method, each scan's points and normals as the paper has them.
    """

    samples: list[Any]
    poses: np.ndarray
    sequences: np.ndarray
    processes: ProcessGroup
    thinned: Sequence[tuple[np.ndarray, np.ndarray]] = ()

    @property
    def own(self) -> list[int]:
        """The scans whose samples this process has."""
        return [scan for scan, sample in enumerate(self.samples) if sample is not None]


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


def depths_and_angles(scans: CalibrationScans) -> tuple[np.ndarray, np.ndarray]:
    """Of some of the points with a normal."""
    own, stride = [scans.samples[scan] for scan in scans.own], len(scans.samples) | 1
    points, normals, valid = scans.processes.joined(
        lambda: [
            np.concatenate([part[::stride] for part in parts]) for parts in zip(*own, strict=True)
        ]
    )
    planar = valid & normals.any(axis=1)
    planar = np.flatnonzero(planar)
    planar = planar[np.linspace(0, len(planar) - 1, 4096 * bool(len(planar))).astype(int)]
    depths = np.linalg.norm(points[planar], axis=1)
    cosines = np.abs(np.sum(points[planar] * normals[planar], axis=1)) / depths
    return depths, np.arccos(np.minimum(cosines, 1))


def fitted_model(
    function: Model, weights: Any, seen: tuple[np.ndarray, np.ndarray], covariance: Any = None
) -> DepthModel:
    """A model limited to the middle 99.5% of the depths and angles `seen`."""
    ranges = (
        tuple(np.percentile(v, (0.25, 99.75)).tolist()) if len(v) else (0.0, 0.0) for v in seen
    )
    depths, angles = ranges
    return DepthModel(function, jax.device_get(weights), depths, angles, covariance)
