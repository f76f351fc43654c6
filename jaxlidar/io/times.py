"""The time of each point within its scan, from whatever field and unit a driver chose."""

import numpy as np

from jaxlidar.io.cloud import Cloud

_NAMES = ("t", "time", "timestamp", "time_stamp", "offset_time", "times", "timestamps", "gps_time")
_LONGEST = 15.0  # seconds; the unit is the largest in which the scan lasts no longer


def point_times(cloud: Cloud) -> np.ndarray | None:
    """(N,) seconds from the scan's first return; None if there are no times, or all are equal."""
    valid = None
    for name, values in cloud.fields.items():
        if name.lower() not in _NAMES or values.ndim != 1 or values.dtype.kind not in "fiu":
            continue
        valid = cloud.valid if valid is None else valid
        known = values[valid]
        if not len(known) or not np.isfinite(known).all() or known.min() == known.max():
            continue
        # Subtracted first: nanoseconds since 1970 have more digits than a float64.
        seconds = np.zeros(len(cloud))
        seconds[valid] = known - known.min()
        return seconds / 1000.0 ** max(np.ceil(np.log10(seconds.max() / _LONGEST) / 3), 0)
    return None
