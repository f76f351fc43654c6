"""Tells a reference in another convention from a trajectory that is simply wrong."""

import numpy as np

from jaxlidar.host_poses import nearest_rotation, rotation_angles

CAMERA_FROM_LIDAR = np.array([[0.0, -1, 0], [0, 0, -1], [1, 0, 0]])
_STRETCHES = 20  # motions are taken over this share of the run, to stand above the poses' jitter
_LEAST_MOTION = 0.05  # RMS of a stretch, in metres and radians
_LEAST_MISFIT = 0.25  # of the motion: what a frame turned by 15 degrees leaves
_LEAST_GAIN = 3.0  # how many times smaller an explanation must make the misfit


def frame_hints(poses: np.ndarray, reference: np.ndarray) -> list[str]:
    """A sentence if another body frame, direction or unit explains most of the disagreement.

    Motions in the body frame do not depend on the world frame, so only a wrong convention or a wrong
    trajectory makes them differ.
    """
    if len(poses) < 2:
        return []
    ours, theirs = _motions(poses), _motions(reference)
    if min(_rms(ours), _rms(theirs)) < _LEAST_MOTION:
        return []
    size, misfit = _rms(theirs), _rms(ours - theirs)
    if misfit < _LEAST_MISFIT * size:
        return []
    rotation = nearest_rotation(np.einsum("kni,knj->ij", theirs, ours))
    scale = _rms(theirs[0]) / max(_rms(ours[0]), 1e-9)
    turned = _rms(ours @ rotation.T - theirs)
    slack = 0.1 * size  # a straight run fits many rotations, so a named one is preferred
    misfits = {
        "the reference looks like a camera's poses (z forward, y down), so the rotation and "
        "relative errors are not the LiDAR's; name KITTI's calib.txt with --calib": max(
            _rms(ours @ CAMERA_FROM_LIDAR.T - theirs) - slack, 0
        ),
        "the poses look like a camera's (z forward, y down) and the reference like a LiDAR's; "
        "swap the two, and name KITTI's calib.txt with --calib": max(
            _rms(ours @ CAMERA_FROM_LIDAR - theirs) - slack, 0
        ),
        "the reference looks like the poses of a body turned by "
        f"{np.degrees(rotation_angles(rotation)):.0f} degrees against the sensor, so the rotation "
        "and relative errors are not the LiDAR's; give that mounting as the line 'Tr:' of --calib": turned,
        "one of the two files looks inverted; both must be world-from-sensor": min(
            _rms(ours - _motions(np.linalg.inv(reference))),
            _rms(_motions(np.linalg.inv(poses)) - theirs),
        ),
    }
    if not 0.5 < scale < 2:
        hint = f"the reference moves {scale:.3g} times as far as the poses; both must be in metres"
        misfits[hint] = _rms(ours * np.array([scale, 1])[:, None, None] - theirs)
    best = min(misfits, key=misfits.__getitem__)
    return [best] if _LEAST_GAIN * misfits[best] < min(misfit, size) else []


def _motions(poses: np.ndarray) -> np.ndarray:
    """(2, N, 3): each stretch's translation, and its axis times the sine of its angle."""
    stride = max(len(poses) // _STRETCHES, 1)
    steps = np.linalg.inv(poses[:-stride]) @ poses[stride:]
    skew = (steps[:, :3, :3] - steps[:, :3, :3].transpose(0, 2, 1)) / 2
    return np.stack([steps[:, :3, 3], skew[:, (2, 0, 1), (1, 2, 0)]])


def _rms(vectors: np.ndarray) -> float:
    return float(np.sqrt(np.sum(vectors**2) / vectors.shape[-2]))
