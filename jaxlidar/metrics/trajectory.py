"""Errors of a trajectory against a reference, in float64 on the host."""

from typing import Any

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.host_poses import make_pose, nearest_rotation, rotation_angles

_DRIFT_LENGTHS = range(100, 900, 100)  # metres; these and the stride are KITTI's
_DRIFT_STRIDE = 10


def align(poses: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The rigid reference_from_estimate that brings the positions closest (Kabsch).

    Positions on a line leave the roll about it unobservable; the orientations fix it, with a weight
    too small to move anything else.
    """
    ours, theirs = poses[:, :3, 3], reference[:, :3, 3]
    cross_covariance = (theirs - theirs.mean(axis=0)).T @ (ours - ours.mean(axis=0))
    rotations = np.mean(reference[:, :3, :3] @ poses[:, :3, :3].transpose(0, 2, 1), axis=0)
    rotation = nearest_rotation(
        cross_covariance + 1e-9 * (np.linalg.norm(cross_covariance) + 1e-9) * rotations
    )
    return make_pose(rotation, theirs.mean(axis=0) - rotation @ ours.mean(axis=0))


def position_errors(poses: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The distance of each position from its reference, after `align`."""
    return np.linalg.norm((align(poses, reference) @ poses - reference)[:, :3, 3], axis=1)


def ate(poses: np.ndarray, reference: np.ndarray) -> float:
    """Absolute trajectory error: the RMS of `position_errors`."""
    return float(np.sqrt(np.mean(position_errors(poses, reference) ** 2)))


def lag_of(times: np.ndarray | None, others: np.ndarray | None) -> float:
    """The usual seconds from each time to the other in its row; zero if that is less than a step.

    Times that only count the rows, as those of scans with no stamps do, have none.
    """
    if times is None or others is None or len(times) != len(others) or len(times) < 2:
        return 0.0
    lag = float(np.median(others - times))
    is_count = any(np.array_equal(own, np.arange(len(own))) for own in (times, others))
    return 0.0 if is_count or abs(lag) < 0.75 * np.median(np.diff(times)) else lag


def trajectory_errors(poses: np.ndarray, reference: np.ndarray) -> dict[str, Any]:
    """APE after rigid alignment and with none, RPE from scan to scan, and KITTI's drift, for JSON.

    Both arguments are (N, 4, 4). A figure is None where the trajectory is too short for it.
    """
    poses, reference = np.asarray(poses, float), np.asarray(reference, float)
    if poses.shape != reference.shape or poses.shape[1:] != (4, 4) or not len(poses):
        raise InputError("poses", f"shape {poses.shape} against the reference's {reference.shape}")
    steps = np.arange(len(poses) - 1)
    relative = _relative_errors(poses, reference, steps, steps + 1)
    absolute = np.linalg.inv(reference) @ align(poses, reference) @ poses
    legs = np.linalg.norm(np.diff(reference[:, :3, 3], axis=0), axis=1)
    travelled = np.append(0, np.cumsum(legs))
    apart = (poses - reference)[:, :3, 3]
    return {
        "poses": len(poses),
        "length": float(travelled[-1]),
        "ate": ate(poses, reference),
        "ape": _summary(position_errors(poses, reference)),
        "ape_rotation_deg": _summary(np.degrees(rotation_angles(absolute))),
        "unaligned": _summary(np.linalg.norm(apart, axis=1)),
        "unaligned_horizontal": _summary(np.hypot(*apart[:, :2].T)),
        "unaligned_vertical": _summary(np.abs(apart[:, 2])),
        "unaligned_rotation_deg": _summary(
            np.degrees(rotation_angles(np.linalg.solve(reference, poses)))
        ),
        "rpe": _summary(np.linalg.norm(relative[:, :3, 3], axis=1)),
        "rpe_rotation_deg": _summary(np.degrees(rotation_angles(relative))),
        "kitti_drift": _drift(poses, reference, travelled),
    }


def _relative_errors(
    poses: np.ndarray, reference: np.ndarray, first: np.ndarray, last: np.ndarray
) -> np.ndarray:
    ours, theirs = (np.linalg.inv(p[first]) @ p[last] for p in (poses, reference))
    return np.linalg.inv(theirs) @ ours


def _summary(errors: np.ndarray) -> dict[str, float] | None:
    if not len(errors):
        return None
    figures = np.sqrt(np.mean(errors**2)), errors.mean(), np.median(errors), errors.max()
    return dict(zip(("rmse", "mean", "median", "max"), map(float, figures), strict=True))


def _drift(poses: np.ndarray, reference: np.ndarray, travelled: np.ndarray) -> dict | None:
    first, length = (
        a.ravel() for a in np.meshgrid(np.arange(len(poses))[::_DRIFT_STRIDE], _DRIFT_LENGTHS)
    )
    last = np.searchsorted(travelled, travelled[first] + length, side="right")
    whole = last < len(poses)
    if not whole.any():
        return None
    errors, length = _relative_errors(poses, reference, first[whole], last[whole]), length[whole]
    return {
        "translation_percent": float(
            100 * np.mean(np.linalg.norm(errors[:, :3, 3], axis=1) / length)
        ),
        "rotation_per_100m_deg": float(100 * np.degrees(np.mean(rotation_angles(errors) / length))),
    }
