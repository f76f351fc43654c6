"""The scans that a calibration works on, held on the host."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlidar.depth.models import Model
from jaxlidar.depth.optimize import pose_groups
from jaxlidar.host_poses import as_poses
from jaxlidar.runtime.processes import ProcessGroup
from jaxlidar.runtime.sharding import shard_over_scans
from jaxlidar.workflows.depth.model import DepthModel
from jaxlidar.workflows.slam.samples import Sample, placed

_placed = shard_over_scans(placed)


class CalibrationScans(NamedTuple):
    """Samples of scans as they were measured, in order of sequence.

    Attributes:
      samples: for each scan its points, normals (zero for none) and mask; None if another process has it.
      sweeps: for each scan its points' phases and its motion within the sweep; None if it is rigid.
      inputs: for each scan its points' intensities and times; None if another process has it.
      poses: (S, 4, 4) float64 world-from-sensor; each sequence has a world of its own.
      sequences: (S,) each scan's sequence, counted from 0.
      segments: (S,) its stretch between breaks, counted through all sequences; two share no patch.
      processes: the processes that share the samples.
      thinned: for the published method, each scan's points and normals as the paper has them.
    """

    samples: list[Any]
    sweeps: list[tuple[np.ndarray, np.ndarray] | None]
    inputs: list[Any]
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
        sample, sweep = self.samples[scan], self.sweeps[scan]
        if sweep is None and model is None:
            return sample
        timing = sweep and tuple(np.asarray(array, np.float32) for array in sweep)
        return _placed(sample, timing, model, self.inputs[scan] if model and model.table else None)

    def groups(self, mode: str) -> np.ndarray:
        """Which pose correction each scan takes; the first of each segment is held."""
        return pose_groups(self.segments if mode == "scan" else self.sequences, mode)

    def some(self, rows: np.ndarray) -> "CalibrationScans":
        """Only these scans."""
        return CalibrationScans(
            samples=[self.samples[row] for row in rows],
            sweeps=[self.sweeps[row] for row in rows],
            inputs=[self.inputs[row] for row in rows],
            poses=self.poses[rows],
            sequences=self.sequences[rows],
            segments=self.segments[rows],
            processes=self.processes,
        )


class Fit(NamedTuple):
    """What a calibration method found."""

    model: DepthModel
    poses: np.ndarray
    supported: bool  # held-out stretches bear the model out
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


def fitted_model(
    function: Model,
    weights: Any,
    seen: tuple[np.ndarray, np.ndarray],
    covariance: Any = None,
) -> DepthModel:
    """A model limited to the middle 99.5% of the depths and angles `seen`."""
    ranges = (
        tuple(np.percentile(v, (0.25, 99.75)).tolist()) if len(v) else (0.0, 0.0) for v in seen
    )
    depths, angles = ranges
    return DepthModel(function, jax.device_get(weights), depths, angles, covariance)
