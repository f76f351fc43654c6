"""GPS time, and times of day, as Unix time."""

import numpy as np

DAY, WEEK = 86400.0, 604800.0
GPS_EPOCH = 315964800.0  # 1980-01-06, a Sunday, in Unix time

# The months at whose start GPS time drew one more second ahead of UTC.
_LEAPS = (
    "1981-07 1982-07 1983-07 1985-07 1988-01 1990-01 1991-01 1992-07 1993-07 1994-07 1996-01 "
    "1997-07 1999-01 2006-01 2009-01 2012-07 2015-07 2017-01"
)
_LEAP_TIMES = np.array(_LEAPS.split(), "datetime64[s]").astype(float)
LEAP_SECONDS = len(_LEAP_TIMES)  # since the last of those


def utc_of(gps: np.ndarray) -> np.ndarray:
    """From seconds since 1970 by the calendar of GPS time, which has no leap seconds."""
    return gps - np.searchsorted(_LEAP_TIMES + np.arange(LEAP_SECONDS) + 1, gps, "right")


def of_unknown_week(seconds: np.ndarray) -> np.ndarray:
    """Seconds of a recent GPS week as Unix time, less some whole weeks."""
    return unwrapped(seconds, WEEK) + GPS_EPOCH % WEEK - LEAP_SECONDS


def unwrapped(times: np.ndarray, period: float) -> np.ndarray:
    """Times that start again from zero each period, carried on instead. NaN stays."""
    times, known = times.copy(), np.isfinite(times)
    times[known] = np.unwrap(times[known], period=period)
    return times
