"""Errors of a trajectory against a reference, in float64 on the host."""

from typing import Any

import numpy as np

from jaxlidar.errors import InputError

_DRIFT_LENGTHS = range(100, 900, 100)  # metres; these and the stride are KITTI's
_DRIFT_STRIDE = 10


def align(poses: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The rigid reference_from_estimate that brings the positions closest (Kabsch).

    Positions on a line leave the roll about it open; the orientations settle that, with a weight
    too small to move anything else.
    """
    ours, theirs = poses[:, :3, 3], reference[:, :3, 3]
    spread = (theirs - theirs.mean(axis=0)).T @ (ours - ours.mean(axis=0))
    turns = np.mean(reference[:, :3, :3] @ poses[:, :3, :3].transpose(0, 2, 1), axis=0)
    result = np.eye(4)
    result[:3, :3] = best_rotation(spread + 1e-9 * (np.linalg.norm(spread) + 1e-9) * turns)
    result[:3, 3] = theirs.mean(axis=0) - result[:3, :3] @ ours.mean(axis=0)
    return result


def best_rotation(correlation: np.ndarray) -> np.ndarray:
    """The rotation R that brings vectors a closest to vectors b, given the sum of b aᵀ."""
    u, _, vt = np.linalg.svd(correlation)
    return u @ np.diag([1, 1, np.linalg.det(u @ vt)]) @ vt


def position_errors(poses: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The distance of each position from its reference, after `align`."""
    return np.linalg.norm((align(poses, reference) @ poses - reference)[:, :3, 3], axis=1)


def ate(poses: np.ndarray, reference: np.ndarray) -> float:
    """Absolute trajectory error: the RMS of `position_errors`."""
    return float(np.sqrt(np.mean(position_errors(poses, reference) ** 2)))


def rotation_angles(poses: np.ndarray) -> np.ndarray:
    """The angle by which each pose turns, in radians."""
    r = poses[..., :3, :3]
    sine = np.linalg.norm(r - np.swapaxes(r, -1, -2), axis=(-2, -1)) / np.sqrt(8)
    return np.arctan2(sine, (np.trace(r, axis1=-2, axis2=-1) - 1) / 2)


def trajectory_errors(poses: np.ndarray, reference: np.ndarray) -> dict[str, Any]:
    """APE after rigid alignment, RPE from scan to scan, and KITTI's drift, ready for JSON.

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
    return {
        "poses": len(poses),
        "length": float(travelled[-1]),
        "ate": ate(poses, reference),
        "ape": _summary(position_errors(poses, reference)),
        "ape_rotation_deg": _summary(np.degrees(rotation_angles(absolute))),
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
