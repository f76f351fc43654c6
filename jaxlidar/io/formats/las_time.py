"""The two clocks that LAS allows: seconds of the GPS week, and GPS seconds less 1e9."""

import numpy as np

_WEEK, _ADJUSTMENT = 604800.0, 1e9
_GPS_EPOCH = 315964800.0  # in Unix time
_EARLIEST_UNIX = 9e8  # 1998 as Unix time, and 2040 as adjusted standard time
_FIRST_LEAD = 12  # seconds that GPS time was ahead of UTC then; each of these days added one
_LEAPS = np.array(
    ["1999-01-01", "2006-01-01", "2009-01-01", "2012-07-01", "2015-07-01", "2017-01-01"],
    "datetime64[s]",
).astype(float)


def in_gps_time(seconds: np.ndarray) -> np.ndarray:
    """Unix times as adjusted standard GPS time, and any others as they are."""
    seconds = np.asarray(seconds, float)
    lead = _FIRST_LEAD + np.searchsorted(_LEAPS, seconds, side="right")
    return np.where(seconds >= _EARLIEST_UNIX, seconds + (lead - _GPS_EPOCH - _ADJUSTMENT), seconds)


def are_standard(seconds: np.ndarray) -> bool:
    """Whether these are beyond the seconds of a week, as Unix times are too."""
    return bool(len(seconds) and abs(np.median(seconds)) > _WEEK)
