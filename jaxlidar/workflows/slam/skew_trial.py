"""Whether scans that have point times still need deskewing. Some drivers deskew and keep the times."""

import collections
from collections.abc import Callable

import numpy as np

from jaxlidar.workflows.slam.odometer import Odometer
from jaxlidar.workflows.slam.samples import Prepared

_TRIAL_SCANS = 12
_LEVER = 8.0  # metres at which a turn is weighed against a shift
_CLEAR_SKEW = 0.1  # metres over a sweep
_CLEARLY_BETTER = 0.9  # ratio of the maps' thickness

Hinted = tuple[Prepared, np.ndarray | None]


class SkewTrial:
    """Maps the first few scans of clear motion twice, with and without deskewing.

    Each gets a map of its own, since a map that was bent by mistake fits the next bent scan.

    Attributes:
      is_decided: the trial is over.
      rejected: the scans fitted clearly better as they were.
    """

    def __init__(self) -> None:
        self.is_decided = self.rejected = False
        self._recent: collections.deque[Hinted] = collections.deque(maxlen=_TRIAL_SCANS)
        self._scans = self._moving = 0

    def rejects(
        self,
        scan: Prepared,
        hint: np.ndarray | None,
        step: np.ndarray,
        odometer_from: Callable[[int], Odometer],
    ) -> bool:
        """Notes a scan and the latest motion, and says whether that has just ruled deskewing out.

        `odometer_from` gives a new odometer that starts at a scan's index.
        """
        self._scans += 1
        if self.is_decided or (scan.phases is None and not self._recent):
            return False
        self._recent.append((scan, hint))
        pace = np.linalg.norm(step[:3, 3]) + _LEVER * np.linalg.norm(step[:3, :3] - np.eye(3))
        is_skewed = scan.phases is not None and pace * np.ptp(scan.phases[1]) > _CLEAR_SKEW
        self._moving = (self._moving + 1) * is_skewed
        if self._moving < _TRIAL_SCANS - 2:
            return False
        deskewed, self.is_decided = list(self._recent), True
        self._recent.clear()
        plain = [(scan._replace(phases=None), hint) for scan, hint in deskewed]
        first = self._scans - len(deskewed)
        as_they_are, bent = (_misfit(odometer_from(first), own) for own in (plain, deskewed))
        self.rejected = as_they_are < _CLEARLY_BETTER * bent
        return self.rejected


def _misfit(odometer: Odometer, scans: list[Hinted]) -> float:
    for scan in scans:
        odometer.add(*scan)
    return odometer.thickness()
