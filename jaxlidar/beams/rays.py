"""The directions and ranges of a cloud's returns, in float32 and as fast as NumPy gives them."""

import functools
from typing import NamedTuple

import numpy as np

from jaxlidar.io.cloud import are_returns

TURN = 2 * np.pi


class Rays(NamedTuple):
    """The returns of a cloud: each one's row in it, its direction (radians) and its range."""

    index: np.ndarray  # type: ignore[assignment]
    azimuth: np.ndarray
    elevation: np.ndarray
    distance: np.ndarray


def channels_of(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Float32 x, y and z as three rows, and the distances; each with a zero more, for the index -1."""
    channels = np.empty((3, len(points) + 1), np.float32)
    with np.errstate(over="ignore", invalid="ignore"):
        channels[:, :-1], channels[:, -1] = points.T, 0
        return channels, np.sqrt(np.einsum("in,in->n", channels, channels))


def rays_of(channels: np.ndarray, distances: np.ndarray) -> Rays:
    """The rays to the returns, from what `channels_of` gives."""
    valid = are_returns(distances[:-1])
    index = np.arange(len(valid)) if valid.all() else np.flatnonzero(valid)
    x, y, z, distance = (
        c[:-1] if len(index) == len(valid) else c[index] for c in (*channels, distances)
    )
    return Rays(index, _arctan2(y, x), _arctan2(z, np.sqrt(x * x + y * y)), distance)


def quantile(values: np.ndarray, share: float = 0.5) -> float:
    """One of the values; NumPy's own quantiles take longer to set up than to find."""
    rank = int(share * (len(values) - 1) + 0.5)
    return float(np.partition(values, rank)[rank])


def _arctan2(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """np.arctan2 to 2e-5 (Abramowitz and Stegun, 4.4.47), unless NumPy's own is vectorized."""
    if _has_fast_arctan2():
        return np.arctan2(y, x)
    across, along = np.abs(y), np.abs(x)
    ratio = (across - along) / (across + along + np.float32(1e-30))  # tan(angle - 45 degrees)
    squared = ratio * ratio
    angle = squared * np.float32(0.0208351)
    for coefficient in (-0.0851330, 0.1801410, -0.3302995):
        angle += np.float32(coefficient)
        angle *= squared
    angle += np.float32(0.9998660)
    angle *= ratio
    angle -= np.float32(np.pi / 4)  # now minus the angle to the y axis
    angle *= np.copysign(np.float32(1), x)
    angle += np.float32(np.pi / 2)
    return np.copysign(angle, y, out=angle)


@functools.cache
def _has_fast_arctan2() -> bool:
    found = np.lib.introspect.opt_func_info("arctan2", "float32").get("arctan2", {})
    return any(word in kind["current"] for kind in found.values() for word in ("AVX512", "X86_V4"))


def wrapped(angles: np.ndarray) -> np.ndarray:
    """Angles in [-pi, pi]."""
    return angles - TURN * np.rint(angles / TURN)
