"""The stamps of a recording's scans: their usual interval, their order, and clocks that step."""

import numpy as np

_IRREGULAR = np.log(2)  # the most that one interval counts against an order
_FEWEST_BURSTS = 5
_CLOCK_STEP = 0.5  # seconds; less than this back is a sample that came late

OPENING_SCANS = 7  # that settle a recording's clock
_STEADY = 0.01  # share of the interval


def usual_interval(stamps: np.ndarray | None) -> float | None:
    """The median seconds from a scan to the next; None unless most stamps advance.

    At a steady rate it is that of the first few, so that a live source gives the very same.
    """
    steps = np.diff(stamps) if stamps is not None else np.zeros(0)
    forward = steps[steps > 0]
    if not len(forward) or 2 * len(forward) < len(steps):
        return None
    early, whole = np.median(forward[: OPENING_SCANS - 1]), np.median(forward)
    return float(early if abs(early - whole) < _STEADY * whole else whole)


def unit_of(times: np.ndarray, shortest: float) -> float:
    """The smallest of ns, µs, ms and s in which the usual interval is `shortest` seconds or more."""
    steps = np.diff(np.unique(times[np.isfinite(times)]))
    usual = np.median(steps) if len(steps) else 0.0
    return next((unit for unit in (1e-9, 1e-6, 1e-3) if usual * unit >= shortest), 1.0)


def are_unset(stamps: np.ndarray) -> bool:
    """Whether a driver stamped nothing, which leaves zeros, or one time throughout."""
    return bool(2 * len(np.unique(stamps)) <= len(stamps) or np.sum(stamps == 0) > 1)


def order_of(stamps: np.ndarray) -> np.ndarray:
    """By stamp if messages came late, and as recorded if the clock was set back.

    A late message fills a hole, so sorting makes the intervals more even. After a step of the
    clock it would shuffle two stretches into each other, or swap them.
    """
    order = np.argsort(stamps, kind="stable")
    is_better = _unevenness(stamps[order]) < _unevenness(stamps) - 0.1
    return order if is_better else np.arange(len(stamps))


def advancing(stamps: np.ndarray, name: str) -> tuple[np.ndarray | None, list[str]]:
    """Stamps that always advance, and a notice if these did not; None if most do not."""
    backward = np.flatnonzero(np.diff(stamps) <= 0) + 1
    if not len(backward):
        return stamps, []
    if (usual := usual_interval(stamps)) is None:
        return None, [f"{name}: the scans' times do not advance, and are not used"]
    stamps, shifts, first = stamps.copy(), np.zeros(len(stamps)), backward[0]
    size = stamps[first - 1] - stamps[first] + usual
    for row in backward:
        for lone in (row, row - 1):  # one wrong stamp, with room for it between its neighbours
            if 0 < lone < len(stamps) - 1 and not shifts[lone]:
                room = stamps[lone + 1] - stamps[lone - 1]
                if room > 1.5 * usual:
                    stamps[lone] = stamps[lone - 1] + room / 2
                    break
        else:
            shifts[row] = stamps[row - 1] - stamps[row] + usual
    more = f", and at {len(backward) - 1} more" * (len(backward) > 1)
    notice = (
        f"{name}: the clock steps back by {size:.3g} s at scan {first}{more}; "
        "the scans keep their recorded order, and their times carry on without the step"
    )
    return stamps + np.cumsum(shifts), [notice]


def in_order(rows: np.ndarray, name: str) -> np.ndarray:
    """Rows by their first column, a time; but where the clock is set back, times carry on."""
    rows = rows[np.diff(rows[:, 0], prepend=np.nan) != 0]
    if np.any(np.diff(rows[:, 0]) < -_CLOCK_STEP):
        rows = rows[order_of(rows[:, 0])]
    if np.any(np.diff(rows[:, 0]) < -_CLOCK_STEP):
        times, _ = advancing(rows[:, 0], name)
        rows = rows if times is None else np.column_stack([times, rows[:, 1:]])
    return rows[np.unique(rows[:, 0], return_index=True)[1]]


def without_bursts(times: np.ndarray) -> np.ndarray:
    """Spaces the samples evenly if they were stamped on arrival, several at a time."""
    steps = np.diff(times)
    if len(steps) < 2 * _FEWEST_BURSTS or np.any(steps < 0):
        return times
    mean = (times[-1] - times[0]) / len(steps)
    ends = np.append(np.flatnonzero(steps > mean / 2), len(steps))
    sizes = np.diff(ends, prepend=-1)
    if len(ends) < _FEWEST_BURSTS or np.median(sizes) < 3:
        return times
    periods = np.diff(times[ends]) / sizes[1:]
    if (usual := np.median(periods)) <= 4 * np.median(steps):
        return times
    periods = np.append(usual, np.where(periods < 1.5 * usual, periods, usual))  # a gap stays one
    before = np.repeat(ends, sizes) - np.arange(len(times))
    return np.repeat(times[ends], sizes) - np.repeat(periods, sizes) * before


def _unevenness(stamps: np.ndarray) -> float:
    """Messages with one stamp may be parts of one scan, so they count as one."""
    steps = np.diff(stamps)
    steps = steps[steps != 0] if 2 * np.count_nonzero(steps) <= len(steps) else steps
    usual = np.median(steps[steps > 0]) if np.any(steps > 0) else 1.0
    return float(np.minimum(np.abs(np.log(np.maximum(steps / usual, 1e-9))), _IRREGULAR).sum())
