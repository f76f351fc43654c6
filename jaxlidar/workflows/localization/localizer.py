"""Localisation scan by scan, from a live source."""

from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from jaxlidar.errors import InputError
from jaxlidar.runtime.kernels import to_device
from jaxlidar.workflows.inputs import Scan, checked_pose
from jaxlidar.workflows.localization.in_map import read_map
from jaxlidar.workflows.localization.matcher import Matcher
from jaxlidar.workflows.slam.mapper import BROKEN, Mapped, Mapper
from jaxlidar.workflows.slam.samples import Sample, placed_sample


class Localizer(Mapper):
    """`localize` for scans that arrive one at a time, with `Mapper`'s keywords.

    With `wait`, `add` waits for searches and for the map, so poses do not depend on the scans' pace.
    """

    def __init__(
        self, map: Scan, initial: ArrayLike | None = None, *, wait: bool = False, **keywords: Any
    ) -> None:
        super().__init__(**keywords)
        self._initial = None if initial is None else checked_pose(initial, "initial")
        self._map, self._wait, self._covariance = read_map(map), wait, BROKEN
        self._matcher: Matcher | None = None  # until a scan has shown the voxel size

    def add(
        self, scan: Scan, time: float | None = None, *, odometry: ArrayLike | None = None
    ) -> Mapped:
        """As `Mapper.add`, in the map's frame. The first call prepares the map, and takes longer."""
        live = super().add(scan, time, odometry=odometry)
        fit, covariance = None, np.diag(np.full(6, np.inf))
        if (sample := self._last_sample()) and not self._matcher:
            points, size = self._map.points[self._map.valid], self._prepare.settings.voxel_size
            self._matcher = Matcher(points, size, self._initial, self._wait)
        pose = live.pose if self._initial is None else self._initial
        if matcher := self._matcher:
            matcher.move(self._step, live.follows_break)
            fit, pose = sample and matcher.match(sample), matcher.pose
            turn = np.kron(np.eye(2), pose[:3, :3] @ live.pose[:3, :3].T)
            self._covariance = self._covariance if fit is None else turn.T @ fit @ turn
            if self._covariance[0, 0] < BROKEN[0, 0] / 2 and "lost" not in live.report.flags:
                covariance = turn @ self._covariance @ turn.T
        del self._stamps[1 : 1 + self._tracker.forget()]  # the first ties the IMU's clock to ours
        flags = live.report.flags + ("bridged",) * (fit is None)
        report = replace(live.report, registered=fit is not None, flags=flags)
        return Mapped(pose.copy(), replace(report, covariance=covariance))

    def result(self) -> NoReturn:
        """There is none."""
        raise InputError("result", "a Localizer keeps no scans; localize adjusts a whole recording")

    def _last_sample(self) -> Sample | None:
        odometer, row = self._tracker.odometer, len(self._tracker.odometer.poses) - 1
        scan: Any = odometer.store.get(row) if row in odometer.store else None
        sweep = scan and scan.phases and (scan.phases[0], odometer.steps[-1].sweep)
        return scan and placed_sample(scan.dense, sweep, to_device(self._model))
