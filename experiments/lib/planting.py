"""Errors of a sensor added to real scans, and how much of them a calibration leaves."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import jaxlidar
from jaxlidar import depth
from jaxlidar.depth.beams import between_cones
from jaxlidar.runtime.kernels import kernel
from jaxlidar.runtime.padding import padded
from lib import biased
from lib import robustness_cases as cases

RECORDINGS = ("kitti_drive", "nuscenes", "courtyard", "two_lidars", "hilti")

_COMMON = np.array([np.radians(0.2), 0.03])  # elevation and range
_MEAN_BIAS = 0.03  # metres
_MOST_SCANS, _SCANS_JUDGED = 80, 4

_between = kernel(between_cones)


def recording(data: Path, name: str) -> tuple[list[np.ndarray], np.ndarray]:
    """Its first scans, and their reference poses."""
    scans, poses, _ = cases.load(data, "two_lidars/up" if name == "two_lidars" else name)
    return scans[:_MOST_SCANS], poses[:_MOST_SCANS]


def errors(scans: list[np.ndarray], seed: int) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
    """Functions that spoil a scan. The bias goes by estimated normals, since no true ones are known."""
    cones, _ = depth.find_cones(np.vstack([scan[:: len(scans)] for scan in scans]))
    offsets = biased.beam_offsets(len(cones.heights), seed)
    unit = jaxlidar.DepthModel(depth.scaled_polynomial, np.array([0, 1e-3]))
    moves = np.linalg.norm(jaxlidar.correct(scans[0], unit) - scans[0], axis=1)
    adding = jaxlidar.DepthModel(unit.function, unit.weights * _MEAN_BIAS / moves.mean())
    return {
        "common": lambda scan: biased.with_beam_errors(scan, _COMMON),
        "each beam": lambda scan: biased.with_beam_errors(scan, _at_points(cones, offsets, scan)),
        "Eq. 5": functools.partial(jaxlidar.correct, model=adding),
    }


def judged(
    scans: list[np.ndarray], wrong: list[np.ndarray], own: jaxlidar.DepthModel, found: Any
) -> dict[str, float]:
    """`found` is the calibration of the `wrong` scans, and `own` the model of the unspoilt ones."""
    rows = np.linspace(0, len(scans) - 1, _SCANS_JUDGED).astype(int)
    added = np.linalg.norm(np.vstack([wrong[k] - scans[k] for k in rows]), axis=1)
    gaps = [jaxlidar.correct(wrong[k], found.model) - jaxlidar.correct(scans[k], own) for k in rows]
    left = np.linalg.norm(np.vstack(gaps), axis=1)
    parts = (found.details.get(key) or {"rms_band": 0} for key in ("candidate", "beams"))
    return {
        "mean error (mm)": 1e3 * added.mean(),
        "left (%)": 100 * left.mean() / added.mean(),
        "RMS left (mm)": 1e3 * np.sqrt(np.mean(left**2)),
        "RMS band (mm)": 1e3 * np.hypot(*(part["rms_band"] for part in parts)),
    }


def _at_points(cones: Any, offsets: np.ndarray, points: np.ndarray) -> np.ndarray:
    lower, share = (np.asarray(a)[: len(points)] for a in _between(cones, padded(points)[0]))
    return offsets[lower] + share[:, None] * (offsets[lower + 1] - offsets[lower])
