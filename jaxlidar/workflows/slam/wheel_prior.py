"""Turns the steps of a user's odometry into the LiDAR's motion prior, and learns how as it goes.

Whatever the mount and the scale, the LiDAR's twist is a matrix times the odometry's. Its rotation comes
from Procrustes and the rest from Bayesian regression, so a motion that has not been seen gets a wide prior.
"""

from typing import NamedTuple

import numpy as np

from jaxlidar.host_poses import as_poses, as_steps, nearest_rotation

# Errors are shares of a step's `sizes`.
_FIRST_NOISE, LEAST_NOISE = 0.05, 0.003
_NOISE_MEMORY = 0.95  # share of the learned noise that outlasts a step
_SLIP = 0.1  # an error of so much more than three standard deviations is no noise
# Standard deviations of the matrix about that rotation: its rows for the shift, and for the turn.
_UNKNOWN = np.array([[0.1] * 3 + [0.5] * 3, [0.02] * 3 + [0.1] * 3])
# A turn of a radian counts as a metre of the shift; a metre, as so many radians of the turn.
_MIXING = np.array([[1, 1], [0.05, 1]])
# Metres and radians. Without them the short steps of a start, which clocks blur, decide the scale.
_LEAST_SIZES = (0.5, 0.05)


class WheelGuess(NamedTuple):
    """The LiDAR's previous_from_current, and the covariance of its twist."""

    step: np.ndarray
    covariance: np.ndarray


class WheelPrior:
    """For one recording.

    Attributes:
      agrees: the last step that the LiDAR measured in full bore the odometry out.
    """

    def __init__(self) -> None:
        self._grams, self._moments = np.zeros((2, 6, 6)), np.zeros((2, 3, 6))
        self._noise, self.agrees = _FIRST_NOISE**2 * np.eye(6), True

    def predict(self, wheel_step: np.ndarray) -> WheelGuess:
        """From the odometry's own previous_from_current."""
        twist, unknown = self._predicted(twist_of(wheel_step))
        noise = (self._noise + LEAST_NOISE**2 * np.eye(6)) * np.outer(sizes(twist), sizes(twist))
        return WheelGuess(step_of(twist), noise + unknown)

    def learn(self, wheel_step: np.ndarray, step: np.ndarray) -> None:
        """From a step that the LiDAR has measured in every direction."""
        given, measured, guess = twist_of(wheel_step), twist_of(step), self.predict(wheel_step)
        miss, size = np.abs(measured - twist_of(guess.step)), sizes(measured)
        sigmas = np.sqrt(guess.covariance.diagonal())
        self.agrees = bool(
            np.all(miss < 3 * sigmas + _SLIP * (size - np.repeat(_LEAST_SIZES, 3) / 2))
        )
        weights = size[::3] ** -2 / (1 + np.mean((miss / sigmas) ** 2) / 9)  # Cauchy's
        self._grams += weights[:, None, None] * np.outer(given, given)
        self._moments += weights[:, None, None] * np.outer(measured, given).reshape(2, 3, 6)
        if self.agrees:
            left = (measured - self._predicted(given)[0]) / size
            self._noise += (1 - _NOISE_MEMORY) * (np.outer(left, left) - self._noise)

    @property
    def products(self) -> np.ndarray:
        """Of the LiDAR's shifts and turns with the odometry's. The nearest rotation is the mount's."""
        return self._moments[0, :, :3] + self._moments[1, :, 3:] + _FIRST_NOISE**2 * np.eye(3)

    def _predicted(self, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The twist, and the covariance that is due to what has not been learned."""
        priors = np.eye(6) * (_FIRST_NOISE / _UNKNOWN[:, None]) ** 2
        rotation = nearest_rotation(self.products)
        moments = self._moments + np.kron(np.eye(2), rotation).reshape(2, 3, 6) @ priors
        solved = np.linalg.solve(self._grams + priors, given)
        twist, fitted = np.einsum("kij,kj->ki", moments, solved), self.products @ rotation.T
        swing = np.cross(twist[:, None], np.eye(3)).reshape(6, 3)
        unknown = swing @ np.linalg.pinv(np.trace(fitted) * np.eye(3) - fitted) @ swing.T
        return twist.ravel(), _FIRST_NOISE**2 * (unknown + np.diag(np.repeat(solved @ given, 3)))


def sizes(twists: np.ndarray) -> np.ndarray:
    """(..., 6) to which the errors of such twists are proportional."""
    lengths = np.linalg.norm(twists.reshape(*twists.shape[:-1], 2, 3), axis=-1)
    return np.repeat(lengths @ _MIXING.T + _LEAST_SIZES, 3, axis=-1)


def twist_of(steps: np.ndarray) -> np.ndarray:
    """Of (..., 4, 4) steps: the turn, and the shift in the axes of half that turn."""
    twists = as_steps(steps)
    twists[..., :3] = (as_poses(-twists / 2)[..., :3, :3] @ twists[..., :3, None])[..., 0]
    return twists


def step_of(twists: np.ndarray) -> np.ndarray:
    """The inverse of `twist_of`."""
    steps = as_poses(twists)
    steps[..., :3, 3:] = as_poses(twists / 2)[..., :3, :3] @ steps[..., :3, 3:]
    return steps
