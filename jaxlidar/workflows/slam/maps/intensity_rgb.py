"""Intensity and colour, from the scans' fields to the map's.

`intensity_rgb` is (N, K) float32: no column, the intensity, or that and 8-bit red, green and blue. NaN is
unknown.
"""

import re
from collections.abc import Sequence

import jax
import numpy as np

from jaxlidar.beams.times import point_times
from jaxlidar.io.cloud import Cloud
from jaxlidar.io.formats.colours import COLOURS, in_16_bits

# The likeliest first. Our LAS files keep fractions in `intensity_raw`; `column3` is a plain array's.
_INTENSITIES = (
    "intensityraw",
    "intensity",
    "intensities",
    "reflectivity",
    "reflectance",
    "remission",
    "signal",
    "i",
    "column3",
)
_PENDING_SCANS = 16


def intensity_field(cloud: Cloud) -> str | None:
    """The field that holds the returns' strength; one of nothing but zeros does not."""
    names = {re.sub(r"^scalar|[\W_]", "", name.lower()): name for name in cloud.fields}
    for name in (names[key] for key in _INTENSITIES if key in names):
        values = cloud.fields[name]
        if values.ndim == 1 and values.dtype.kind in "fiu" and values.any():
            return name
    return None


def intensity_rgb_of(cloud: Cloud, rows: np.ndarray) -> np.ndarray | None:
    """Those of some of a scan's points. Black is unknown: drivers give it to what no camera saw."""
    name = intensity_field(cloud)
    keys = cloud.fields.keys() & {*COLOURS, "rgb", "rgba"}
    colours = in_16_bits({key: cloud.fields[key][rows] for key in keys})
    if name is None and (colours is None or not colours.any()):
        return None
    intensity = np.full(len(rows), np.nan) if name is None else cloud.fields[name][rows]
    if colours is None or not colours.any():
        return intensity.astype(np.float32)[:, None]
    return np.vstack([intensity, np.where(colours.any(axis=0), colours >> 8, np.nan)]).T.astype(
        "f4"
    )


class IntensityRgbSums:
    """Averages the intensity and colour of a submap's voxels on the host, a few scans behind the device."""

    def __init__(self, capacity: int) -> None:
        self._sums = np.zeros((2, 0, capacity + 1))  # the last row takes the points in no voxel
        self._pending: list[tuple[jax.Array, np.ndarray]] = []

    def add(self, rows: jax.Array, intensity_rgb: np.ndarray) -> None:
        """Adds the points that went to these rows of the voxel map."""
        self._pending.append((rows, intensity_rgb))
        if len(self._pending) > 2 * _PENDING_SCANS:
            self._take_in(_PENDING_SCANS)

    def means(self, size: int) -> np.ndarray:
        """Those of the first `size` voxels."""
        self._take_in(len(self._pending))
        return _ratios(*self._sums[..., :size]).T

    def _take_in(self, count: int) -> None:
        some, self._pending = self._pending[:count], self._pending[count:]
        if some:
            rows = np.concatenate(jax.device_get([rows for rows, _ in some]))
            intensity_rgb = joined(
                [intensity_rgb for _, intensity_rgb in some], self._sums.shape[1]
            )
            sums = _summed(rows, intensity_rgb, 1.0, self._sums.shape[2])
            sums[:, : self._sums.shape[1]] += self._sums
            self._sums = sums


def joined(parts: Sequence[np.ndarray], width: int = 0) -> np.ndarray:
    """Those of several parts end to end, in at least `width` columns."""
    width = max(width, *(part.shape[1] for part in parts))
    return np.concatenate(
        [np.pad(p, ((0, 0), (0, width - p.shape[1])), constant_values=np.nan) for p in parts]
    )


def averaged(rows: np.ndarray, intensity_rgb: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted mean of the values that share each row."""
    return _ratios(*_summed(rows, intensity_rgb, weights, rows.max() + 1)).T


def as_fields(intensity_rgb: np.ndarray) -> dict[str, np.ndarray]:
    """`intensity` in the sensor's own scale, and `red`, `green` and `blue`; zero where unknown."""
    fields = {}
    for key, values in zip(("intensity", *COLOURS), intensity_rgb.T, strict=False):
        if not np.isnan(values).all():
            known = np.nan_to_num(values)
            fields[key] = known if key == "intensity" else np.rint(known).astype(np.uint8)
    return fields


def _summed(
    rows: np.ndarray, intensity_rgb: np.ndarray, weights: np.ndarray | float, size: int
) -> np.ndarray:
    """(2, K, size) the weighted sums of the known values, and those of their weights."""
    sums = np.zeros((2, intensity_rgb.shape[1], size))
    for k, values in enumerate(intensity_rgb.T):
        is_known = np.isfinite(values)
        sums[0, k] = np.bincount(rows, np.where(is_known, values, 0) * weights, size)
        sums[1, k] = np.bincount(rows, is_known * weights, size)
    return sums


def _ratios(sums: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return (sums / np.where(weights > 0, weights, np.nan)).astype(np.float32)


def point_inputs(cloud: Cloud) -> np.ndarray:
    """(N, 2) each point's intensity and time, as `depth.Features` has them."""
    inputs = np.zeros((len(cloud), 2), np.float32)
    if name := intensity_field(cloud):
        inputs[:, 0] = cloud.fields[name]
    if (seconds := point_times(cloud)) is not None:
        inputs[:, 1] = seconds
    return np.nan_to_num(inputs, posinf=0, neginf=0)
