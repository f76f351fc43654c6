"""What the sensor's turns show of the antenna's place.

Along an axis that hardly turns, such as a car's vertical, errors that many scans share decide its estimate.
"""

import dataclasses

import numpy as np

from jaxlidar.adjust import Problem, Term
from jaxlidar.host_poses import travelled
from jaxlidar.workflows.georeference import noise

PRIOR = np.zeros(3), 1.0  # metres from the LiDAR

# Metres of error that the scans of so many metres share. With it, antennas that were planted in three real
# recordings are found within two standard deviations; without, within five.
_SHARED_ERROR, _SHARED_OVER = 0.03, 100.0
_SHOWN, _WRONG = (
    0.05,
    0.2,
)  # metres: the error along an axis that counts, and by which a given place is off


def is_contradicted(free: Problem, term: Term, frames: np.ndarray, stated: np.ndarray) -> bool:
    """Whether good fixes put the antenna elsewhere than this problem, in which it is free, now has it."""
    given, shared = free.shared["antenna"], noise.part_fit(free, term, frames, stated)[0].shared
    errors = noise.measured_noise(dataclasses.replace(free, shared=shared), term, frames, stated)
    strengths, axes = np.linalg.eigh(_information(free.poses, term, errors))
    return bool(
        np.linalg.norm(((shared["antenna"] - given) @ axes)[strengths > _SHOWN**-2]) > _WRONG
    )


def as_far_as_shown(
    problem: Problem, term: Term, errors: noise.Noise
) -> tuple[Problem, np.ndarray]:
    """A solved problem with that much of its estimate kept, and the (3, 3) covariance of that."""
    information, estimate = _information(problem.poses, term, errors), problem.shared["antenna"]
    covariance = np.linalg.inv(information + np.eye(3) / PRIOR[1] ** 2)
    kept, poses = covariance @ information @ estimate, problem.poses.copy()
    # All move alike, so the problem stays at its minimum.
    poses[:, :3, 3] += poses[term.scans[:, 0], :3, :3].mean(axis=0) @ (estimate - kept)
    return dataclasses.replace(
        problem, poses=poses, shared=problem.shared | {"antenna": kept}
    ), covariance


def _information(poses: np.ndarray, term: Term, errors: noise.Noise) -> np.ndarray:
    turns = poses[term.scans[:, 0], :3, :3]
    swings, chances = turns - turns.mean(axis=0), max(travelled(poses)[-1] / _SHARED_OVER, 1)
    error = np.hypot(_SHARED_ERROR, np.median(np.hypot(errors.slow, errors.white / 3)[:, 0]))
    return np.mean(swings.mT @ swings, axis=0) * chances / error**2
