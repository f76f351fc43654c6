"""An IMU's samples as functions of time, and where they cannot be relied on."""

from typing import Any

import numpy as np

from jaxlidar.io import Imu
from jaxlidar.io.stamps import without_bursts
from jaxlidar.slam import ImuWindow

_BINS = 96
_MARGIN = 0.04  # seconds by which the filter may move the clock offset
_GAP_SAMPLES, _LEAST_GAP = 3.5, 0.025  # a gap is longer than both: usual intervals, and seconds


class Signals:
    """Angular velocity and specific force side by side, linear between the samples.

    Attributes:
      imu: the samples.
    """

    def __init__(self, imu: Imu) -> None:
        self.take(imu)

    def take(self, imu: Imu) -> None:
        """Replaces the samples, as by a live IMU's latest."""
        self.imu, self._times = imu, without_bursts(imu.times)
        self._values = np.hstack([imu.angular_velocity, imu.acceleration])
        steps = np.diff(self._times)
        self._integrals = integral(self._times, self._values)
        is_gap = steps > max(_GAP_SAMPLES * np.median(steps), _LEAST_GAP)
        is_clipped = _are_clipped(imu.angular_velocity) | _are_clipped(imu.acceleration)
        self._faults = np.append(0, np.cumsum(is_gap | is_clipped))

    def integrals(self, times: np.ndarray) -> np.ndarray:
        """(..., 6) from the first sample to each time. Outside the samples, the nearest holds."""
        rows = (np.searchsorted(self._times, times) - 1).clip(0, len(self._times) - 2)
        since, length = times - self._times[rows], self._times[rows + 1] - self._times[rows]
        inside = since.clip(0, length)[..., None]
        first = self._values[rows]
        last = first + (self._values[rows + 1] - first) * inside / length[..., None]
        beyond = (since[..., None] - inside) * last
        return self._integrals[rows] + (first + last) / 2 * inside + beyond

    def are_sound(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Whether samples cover each span, with no gap and none at the limit of the range."""
        is_inside = (starts > self._times[0] - _LEAST_GAP) & (ends < self._times[-1] + _LEAST_GAP)
        first = (np.searchsorted(self._times, starts) - 1).clip(0)
        last = np.searchsorted(self._times, ends).clip(max=len(self._times) - 1)
        return is_inside & (self._faults[first] == self._faults[last])

    def window(self, now: float, elapsed: float, reach: float, unit: float) -> ImuWindow:
        """For a scan at `now` on the IMU's clock; `elapsed` and `reach` count in `unit` seconds."""
        before, after = max(elapsed, reach) * unit, reach * unit
        edges, spacing = np.linspace(-before - _MARGIN, after + _MARGIN, _BINS + 1, retstep=True)
        means = (np.diff(self.integrals(now + edges), axis=0) / spacing).astype(np.float32)
        parts: dict[str, Any] = {
            "angular_velocity": means[:, :3],
            "acceleration": means[:, 3:],
            "start": np.float32(edges[0]),
            "spacing": np.float32(spacing),
            "unit": np.float32(unit),
            "is_sound": self.are_sound(np.array(now - before), np.array(now + after)),
        }
        return ImuWindow(**parts)


def integral(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """From the first time to each, by the trapezoid rule."""
    areas = (values[1:] + values[:-1]) / 2 * np.diff(times)[:, None]
    return np.cumsum(np.vstack([np.zeros(values.shape[1]), areas]), axis=0)


def _are_clipped(values: np.ndarray) -> np.ndarray:
    """For each interval, whether an axis that varies elsewhere stays at the sensor's extreme."""
    is_flat = (np.diff(values, axis=0) == 0) & (np.abs(values[1:]) > 0.98 * np.abs(values).max())
    return (is_flat & (is_flat.mean(axis=0) < 0.9)).any(axis=1)
