"""Several IMUs on one topic under one frame name, as Livox's drivers publish them by default."""

import numpy as np

MOST_UNITS = 6
_WINDOW = 400  # samples that show how many there are
_MORE_ALIKE = 0.5  # as a ratio of steps; noise and smooth motion give 1 or more
_STEADY_OFFSET = 5.0  # in steps; a vibration reaches this only within about 1% of half the rate
_FINEST = 1e-4  # of a reading, or seconds
_WEIGHTS = np.array([3, 1, 1, 1, 1, 1, 1])  # the time counts as much as a sensor's three axes


def unit_numbers(rows: np.ndarray) -> np.ndarray:
    """For each of (N, 7) samples, the unit whose last one it follows best, in time and readings."""
    numbers, rows = np.zeros(len(rows), int), np.nan_to_num(rows)
    starts = np.unique(np.linspace(0, max(len(rows) - _WINDOW, 0), 15).astype(int))
    counts = [_count(rows[at : at + _WINDOW]) for at in starts if len(rows) >= _WINDOW // 8]
    count = max(range(2, MOST_UNITS + 1), key=counts.count)
    if 3 * counts.count(count) <= len(counts):
        return numbers
    window = rows[(start := starts[counts.index(count)]) :][:_WINDOW]
    steps = window[count:] - window[:-count]
    period = max(float(np.median(steps[:, 0])), 1e-4)
    scale = np.median(np.abs(steps - period * np.eye(7)[0]), axis=0) + _FINEST
    numbers[start : start + count] = range(count)
    # Outwards from a stretch that has them all, since one may start late.
    for way, rest in (1, range(start + count, len(rows))), (-1, range(start - 1, -1, -1)):
        last = window[:count].copy()
        for row in rest:
            changes = way * (rows[row] - last)
            periods = np.maximum(np.rint(changes[:, 0] / period), 1)  # samples get lost
            changes[:, 0] -= periods * period
            costs = np.log1p(np.abs(changes) / scale) @ _WEIGHTS + np.log(periods)
            numbers[row] = costs.argmin()
            last[numbers[row]] = rows[row]
    return numbers


def _count(rows: np.ndarray) -> int:
    """How many take turns: a sample is then most like the one so many rows before it.

    A vibration can do the same, so the stamps must be uneven in step, or two differ steadily.
    """
    near = np.median(np.abs(np.diff(rows[:, 1:], axis=0)), axis=0)
    offset = np.abs(np.mean(rows[1::2, 1:] - rows[:-1:2, 1:], axis=0))
    for count in range(2, MOST_UNITS + 1):
        steps = rows[count:] - rows[:-count]
        period, far = np.median(steps[:, 0]), np.median(np.abs(steps[:, 1:]), axis=0) + _FINEST
        spread = np.median(np.abs(np.diff(rows[:, 0]) - period / count))
        is_uneven = spread > 0.05 * period / count + 3 * np.median(np.abs(steps[:, 0] - period)) > 0
        are_unlike = spread > period or np.any(far < _MORE_ALIKE * near)  # in clocks or readings
        if (is_uneven and are_unlike) or (count == 2 and np.any(offset > _STEADY_OFFSET * far)):
            return count
    return 1
