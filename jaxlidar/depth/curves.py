"""A model as its curve: its bias at depths and angles that the scans contain.

A user's model is fitted along at most `MOST_DIRECTIONS` directions of its weights at a time. These
functions take it to that linear form and back.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxlidar.depth.models import Model
from jaxlidar.depth.optimize import Params

MOST_DIRECTIONS = 6  # more would follow the noise, with no prior to hold them

_LEAST_EFFECT = 1e-4  # of the strongest direction's; a weaker one is lost in float32


def principal_directions(slopes: np.ndarray) -> np.ndarray:
    """(weights, k) the changes of weights that move the curve most, from its (n, weights) slopes."""
    if slopes.shape[1] <= MOST_DIRECTIONS:
        return np.eye(slopes.shape[1])
    _, effects, directions = np.linalg.svd(np.float64(slopes), full_matrices=False)
    return (directions.T * (effects > _LEAST_EFFECT * effects[0]))[:, :MOST_DIRECTIONS]


def carried_over(covariance: np.ndarray, slopes: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The covariance of weights with these `slopes`, as that of weights with the `others`."""
    change = np.linalg.lstsq(np.float64(others), slopes, rcond=_LEAST_EFFECT)[0]
    return change @ covariance @ change.T


def rms(curve: np.ndarray) -> float:
    """The root of the mean square."""
    return float(np.sqrt(np.mean(np.square(curve))))


@functools.lru_cache(maxsize=16)  # one function for each model, so that it is compiled once
def curve_loss(model: Model) -> Callable[[Params, tuple[Array, Array, Array]], Array]:
    """The mean squared distance of the model from a curve, given as (depths, angles, biases)."""
    return lambda params, curve: jnp.mean((model(params.model, *curve[:2]) - curve[2]) ** 2)
