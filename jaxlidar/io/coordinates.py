"""What a cloud's numbers show of their own kind: degrees, lost digits, small units, a 2D scanner.

Each check takes a few thousand returns and gives a cause, worded to follow a file's name, or None.
"""

import functools

import numpy as np

from jaxlidar.io.cloud import Cloud, are_returns

REPROJECT = "reproject it to a local system in metres or feet, such as UTM"

_FEWEST = 50  # returns from which anything is concluded
_COARSE = 0.06  # metres between neighbouring float32 values; from 524 km on
_IN_A_MAP = 1e5  # farther than any range, even in millimetres
_LONGEST_MEDIAN = 150.0  # metres; half of a scan's returns are nearer


def some_returns(cloud: Cloud, count: int = 1024) -> np.ndarray:
    """About `count` returns, drawn so that no period of the sensor's lines up with them."""
    points = cloud.points
    if len(points) > count:
        points = points[(_golden_fractions(count) * len(points)).astype(np.intp)]
    with np.errstate(over="ignore", invalid="ignore"):
        points = points[are_returns(np.sqrt(np.einsum("ni,ni->n", points, points)))]
    if len(points) < min(count, len(cloud)) // 8:
        points = cloud.points[cloud.valid]
        return points[:: len(points) // count + 1]
    return points


@functools.cache
def _golden_fractions(count: int) -> np.ndarray:
    return np.sort(np.arange(count) * 0.6180339887498949 % 1)


def degrees(points: np.ndarray, flatness: float = 0.005) -> str | None:
    """Longitude and latitude vary far less than the heights over them: under `flatness` of those."""
    if len(points) < _FEWEST:
        return None
    x, y, z = np.ptp(points, axis=0)
    largest = np.abs(points[:, :2]).max(axis=0)
    on_the_globe = largest.max() <= 360 and largest.min() <= 90 and largest.max() > 10 * max(x, y)
    if on_the_globe and min(x, y) > 0 and max(x, y) < min(1.0, flatness * z):
        return f"seems to be in degrees; {REPROJECT}, or if it is in metres give --unit m"
    return None


def lost_digits(points: np.ndarray) -> str | None:
    """Map coordinates that have been float32 lie on its steps, which no raster explains."""
    if len(points) < _FEWEST:
        return None
    sizes = np.abs(points[len(points) // 2, :2])
    axis = int(np.argmax(sizes))
    step = float(np.spacing(np.float32(sizes[axis])))
    if step < _COARSE:
        return None
    steps = points[:, :2] / step
    on_steps = np.mean(np.abs(steps - np.rint(steps)) < max(0.0051 / step, 0.02), axis=0) > 0.98
    # A raster with this very spacing has it along both axes, and one point in each cell.
    is_raster = on_steps.all() and len(np.unique(steps, axis=0)) == len(steps)
    if is_raster and np.spacing(np.float32(sizes.min())) < step:
        return None
    if not on_steps[axis] or len(np.unique(np.rint(steps[:, axis]) % 2)) < 2:
        return None
    return (
        f"has {'xy'[axis]} coordinates that were rounded to steps of {step:g} by storing them as "
        "float32; export it again as LAS, in float64, or with an offset subtracted"
    )


def small_unit(points: np.ndarray) -> str | None:
    """Long ranges that differ severalfold or lie all around, unlike those of a scan moved far away."""
    if len(points) < _FEWEST:
        return None
    distances = np.sqrt(np.einsum("ni,ni->n", points, points))
    near, median, far = np.sort(distances)[np.array([1, 10, 19]) * len(distances) // 20]
    if median < _LONGEST_MEDIAN:
        return None
    if far < 2 * near and np.linalg.norm(np.mean(points / distances[:, None], axis=0)) > 0.8:
        return None
    likelier, other = ("mm", "cm") if median > 2000 else ("cm", "mm")
    words = {"mm": "millimetres", "cm": "centimetres"}
    return (
        f"has a median range of {median:.0f}, so it seems to be in {words[likelier]} or "
        f"{words[other]}; give --unit {likelier} or --unit {other}, or --unit m if it is in metres "
        "and in its sensor's frame"
    )


def planar_scanner(points: np.ndarray) -> str | None:
    """Its returns lie in one plane, along an outline with one range for each bearing."""
    if len(points) < _FEWEST or np.abs(points[0]).max() > _IN_A_MAP:
        return None
    centred = points - points.mean(axis=0)
    variances, axes = np.linalg.eigh(centred.T @ centred)
    if not variances[0] < 1e-7 * variances[2] < variances[1]:
        return None
    u, v = (points @ axes[:, 1:]).T
    ranges = np.hypot(u, v)[np.argsort(np.arctan2(v, u))]
    # A single beam of a 3D sensor draws a circle on a floor.
    if np.median(np.abs(np.diff(ranges))) > 0.1 * np.std(ranges) or np.std(ranges) < 1e-3:
        return None
    return "is from a 2D scanner: its returns lie in one plane, and this needs a 3D LiDAR's"
