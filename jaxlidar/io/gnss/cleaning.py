"""From fixes as a file has them to `Fixes`: in order, once each, and with a figure for their noise."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.io.gnss.fixes import Fixes

# A grade of fix is its nominal horizontal sigma in metres. A vertical one that is not
# stated is twice the horizontal.
FIXED, FLOAT, DIFFERENTIAL, SINGLE, NO_FIX = 0.02, 0.3, 1.0, 2.5, np.inf

# 6 to 8 are dead reckoning, manual input and simulation; some receivers give 9 for SBAS.
GGA_GRADES = {1: SINGLE, 2: DIFFERENTIAL, 3: SINGLE, 4: FIXED, 5: FLOAT, 9: DIFFERENTIAL}
GGA_GRADES |= dict.fromkeys((0, 6, 7, 8), NO_FIX)
# 3 is SBAS, 6 is PPP, and 7 is dead reckoning.
RTKLIB_GRADES = {1: FIXED, 2: FLOAT, 3: DIFFERENTIAL, 4: DIFFERENTIAL, 5: SINGLE, 6: FLOAT}
RTKLIB_GRADES |= dict.fromkeys((0, 7), NO_FIX)
# NavSatFix: 0 and -2 are what a driver leaves unset, and 2 is any fix with a base station's help.
ROS_GRADES = {-1: NO_FIX, 1: DIFFERENTIAL, 2: FLOAT}


class Raw(NamedTuple):
    """Fixes in their recorded order; the rest is as in `Fixes`.

    Attributes:
      rows: (K, 7) seconds, a place, the two stated sigmas, and the grade; NaN for what is unknown.
      keeps_rows: whether a row with no fix stays.
    """

    rows: np.ndarray
    heights: str = ""
    period: float = 0.0
    notices: tuple[str, ...] = ()
    is_geographic: bool = True
    keeps_rows: bool = False


def grades_of(codes: Iterable[Any], meanings: Mapping[Any, float]) -> np.ndarray:
    """NaN for a code that says nothing."""
    return np.array([meanings.get(code, np.nan) for code in codes])


def sigmas_of(east: np.ndarray, north: np.ndarray, up: np.ndarray) -> np.ndarray:
    """(K, 2) from three variances. A negative one stands for none."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.sqrt(np.column_stack([(east + north) / 2, up]))


def with_separations(
    places: np.ndarray, separations: np.ndarray, grades: np.ndarray
) -> tuple[np.ndarray, str]:
    """Places above the ellipsoid if every fix has the geoid's height, else as they are; and which."""
    is_fix = np.isfinite(places).all(axis=1) & places[:, :2].any(axis=1) & (grades != NO_FIX)
    if not np.isfinite(separations[is_fix]).all():
        return places, "geoid"
    return np.column_stack([places[:, :2], places[:, 2] + separations]), "ellipsoid"


def cleaned(raw: Raw, name: str) -> Fixes:
    """Of rows with one time, the first that has a fix stays. Rows with no time go, unless all do."""
    times, places, sigmas, grades = np.split(raw.rows.copy(), [1, 4, 6], axis=1)
    times, notices = times[:, 0], list(raw.notices)
    is_fix = np.isfinite(places[:, :2]).all(axis=1) & (grades[:, 0] != NO_FIX)
    is_fix &= places[:, :2].any(axis=1)
    if not is_fix.any():
        raise InputError(name, f"has no fix in its {len(places)} records")
    if not np.isfinite(places[is_fix, 2]).any():
        raise InputError(name, "has no heights, and fixes need them")
    is_fix &= np.isfinite(places[:, 2])
    is_stated = (sigmas > 0) & (sigmas < np.inf)
    sigmas = np.where(is_stated, sigmas, np.where(is_stated[:, :1], sigmas[:, :1], grades) * [1, 2])
    places[~is_fix], sigmas[~is_fix] = np.nan, np.nan
    if not is_fix.all():
        notices.append(f"{np.sum(~is_fix)} of its {len(is_fix)} records are no fixes")
    rows = np.flatnonzero(is_fix | raw.keeps_rows)
    if has_times := np.isfinite(times[is_fix]).any():
        rows = rows[np.isfinite(times[rows])]
        rows = rows[np.argsort(~is_fix[rows], kind="stable")]
        rows = rows[np.unique(times[rows], return_index=True)[1]]
    if lost := is_fix.sum() - is_fix[rows].sum():
        notices.append(f"{lost} fixes with no time of their own are left out")
    return Fixes(
        times=times[rows] if has_times else None,
        places=places[rows],
        sigmas=sigmas[rows] if np.isfinite(sigmas[rows]).any() else None,
        is_geographic=raw.is_geographic,
        heights=raw.heights,
        period=raw.period,
        name=name,
        notices=tuple(f"{name}: {notice}" for notice in notices),
    )
