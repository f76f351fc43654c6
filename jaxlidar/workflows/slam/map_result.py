"""What mapping returns."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxlidar.io.cloud import Cloud
from jaxlidar.settings import MapSettings
from jaxlidar.workflows.adjust.findings import Accuracy, SensorReport, Sides
from jaxlidar.workflows.examination import WORLD_FRAME
from jaxlidar.workflows.georeference.findings import Georeference
from jaxlidar.workflows.rig.findings import MountReport, OdometryReport
from jaxlidar.workflows.saved_runs.findings import LinkReport, RunReport
from jaxlidar.workflows.slam.maps.findings import GridReport

# What each flag of a scan says, to follow "3 of 40 scans".
FLAGS = {
    "too_few_points": "had too few points; their poses are predictions",
    "lost": "did not fit the map; their poses are predictions",
    "unconstrained": "were degenerate in a direction of motion, along which the motion prior holds",
    "doubtful": "were reached by a step that the evidence does not bear out",
    "not_converged": "did not settle",
    "no_pose": "have no given pose; they are not in the map, and their rows follow their neighbours'",
    "bridged": "were not matched to the earlier map or survey; the odometry bridges them",
    "within_break": "lie within a break whose two sides were joined; they are not in the map",
    "apart": "are of a run that overlaps no other; they are not in the map, and keep that run's frame",
    "no_grid": "had no beam grid, so their normals are PCA",
    "no_wall": "showed no wall that faces the sensor; their poses are predictions",
    "another_wall": "faced another wall than the scan before; their poses are predictions",
    "no_objects": "shared no object with the scan before; their motion along the wall is taken as zero",
}
HARMLESS_FLAGS = {"no_grid"}
ALREADY_DESKEWED = "the scans fit better as they are, so they seem to be deskewed already"
_BREAK_ADVICE = (
    "The scans between two breaks fit each other, but the stretches may be misplaced against one "
    "another. Join them with jaxlidar adjust --link, give the scans' times with --times, or record there "
    "again: more slowly, with more in view, and returning to where you have been."
)
_PLACED_ADVICE = (
    "There the odometry is in doubt, or the scans are far from any that were matched to the {0}. "
    "Check that the {0} covers the place, and give the first scan's pose with --initial."
)
_GIVEN_ADVICE = (
    "The given poses do not fit the scans there: {}. --refine mends small errors, and without "
    "--poses the scans are placed by odometry."
)

_GEOREFERENCE_ADVICE = (
    "Check that fixes and points are of this recording and on its clock, that they share one system, "
    "unit and kind of height, and that no two columns are swapped."
)
_SMEAR_ADVICE = (
    "If the sensor moved during its sweeps, record the points' times, and run without --noadjust and "
    "--deskew off. Look at the report's picture of the worst places."
)

_MOUNT_ADVICE = (
    "Its points could not be matched to the first LiDAR's map. Check that both are of one recording. Move "
    "and turn the rig until both have seen the same walls, or give a rough mount with --mount."
)

_LISTED_BREAKS = 5


def described(breaks: tuple[tuple[int, int], ...]) -> str:
    """Where the breaks are, as a clause. Scans count from 0."""
    listed = ", ".join(f"{first} to {last}" for first, last in breaks[:_LISTED_BREAKS])
    more = f" and {len(breaks) - _LISTED_BREAKS} more" * (len(breaks) > _LISTED_BREAKS)
    return f"its motion cannot be vouched for over scans {listed}{more}"


class Deskewing(NamedTuple):
    """Whether the motion during the sweeps was undone, and why."""

    ran: bool
    reason: str


@dataclasses.dataclass(frozen=True)
class ScanReport:
    """How one scan went.

    Attributes:
      name: its file, or its number.
      points: its returns.
      registered: its pose comes from the map; never so for the first. For a given pose: it
        was checked against another scan.
      overlap: the share of it that fits the map.
      rms: of that share's residuals, in metres.
      flags: what went wrong, as the manual lists it.
      position_sigma: the root of the trace of its position's covariance in the output frame, in
        metres. None for a given pose, and until the run has ended.
    """

    name: str
    points: int
    registered: bool
    overlap: float
    rms: float
    flags: tuple[str, ...]
    position_sigma: float | None = None

    @property
    def is_measured(self) -> bool:
        """Whether the step to this scan was measured in every direction, and is not in doubt."""
        return self.registered and not {"unconstrained", "doubtful"} & set(self.flags)


@dataclasses.dataclass(frozen=True, eq=False)
class ImuReport:
    """What became of an IMU. If it led no scan, the estimates are None.

    Attributes:
      name: its file or topic.
      scans: for how many it gave the motion prior; the LiDAR alone did for the others.
      lidar_from_imu: (4, 4) its mount.
      mount_was_given: that was refined from the one given, and not found from the motion.
      time_offset: the seconds to add to its times.
      gravity: (3,) in the world frame, in m/s²; it points down.
      gyro_bias: (3,) in rad/s and its own axes.
      accelerometer_bias: (3,) in m/s² and its own axes.
      trouble: what a user should know, as a sentence; empty if all went well.
    """

    name: str
    scans: int = 0
    lidar_from_imu: np.ndarray | None = None
    mount_was_given: bool = False
    time_offset: float | None = None
    gravity: np.ndarray | None = None
    gyro_bias: np.ndarray | None = None
    accelerometer_bias: np.ndarray | None = None
    trouble: str = ""


@dataclasses.dataclass(frozen=True, eq=False)
class MapResult:
    """A mapped recording. The world frame is the first scan's, or that of the poses, map or survey given.

    Attributes:
      poses: (N, 4, 4) float64 world-from-sensor, one for every scan.
      times: (N,) the instant that each pose is for, in seconds, if the recording has times.
      cloud: the map, with normals.
      scans: a report for each scan.
      settings: with the sizes that were chosen from the data filled in.
      loops: pairs of scans whose submaps were found to show one place.
      stopped_by: under `keep_partial`, the error or Ctrl-C that ended the run early.
      calibration: under `refine`, the `CalibrationResult` that corrected the poses and the map.
      breaks: the first and last scan of each stretch whose motion cannot be vouched for.
      deskewing: whether it ran, and why.
      sweeps: (N, 5, 6) each scan's motion within its sweep, as in `slam.Info`, if they were deskewed.
      imu: what became of the IMU, if there was one.
      poses_given: the poses are the caller's, and were checked against the scans.
      pose_fault: if they do not fit, the likely cause or what to check; or else `WORLD_FRAME`.
      placed_in: "map" or "survey", if the world frame was sought in one.
      sensor: what the adjustment found of the sensor, and applied.
      gravity: (3,) the unit vector that points down in the world frame; None if it was not found.
      gravity_from: "imu", "walls", or "ground" if there were too few walls.
      accuracy: the map's seams and the thickness of its walls.
      georeference: under `gnss`, `control` or `crs`, the output's system and the residuals in it.
      remarks: further `notices`.
      runs: those that `adjust_runs` was given.
      links: the user's, and what became of them.
      sides: of the first few breaks, links and loops.
      classes: with `dense` or `occupancy`, how many returns are "still", "moving", "carrier" and "noise".
      occupancy: the grid that was written.
      mounts: of the further LiDARs.
      odometry: what became of the user's, if there was one.
    """

    poses: np.ndarray
    times: np.ndarray | None
    cloud: Cloud
    scans: tuple[ScanReport, ...]
    settings: MapSettings
    loops: tuple[tuple[int, int], ...] = ()
    stopped_by: BaseException | None = None
    calibration: Any = None
    breaks: tuple[tuple[int, int], ...] = ()
    deskewing: Deskewing = Deskewing(False, "the method does not deskew")  # noqa: RUF009
    sweeps: np.ndarray | None = None
    imu: ImuReport | None = None
    poses_given: bool = False
    pose_fault: str = ""
    placed_in: str = ""
    sensor: SensorReport = dataclasses.field(default_factory=SensorReport)
    gravity: np.ndarray | None = None
    gravity_from: str = ""
    accuracy: Accuracy | None = None
    georeference: Georeference | None = None
    remarks: tuple[str, ...] = ()
    classes: dict[str, int] | None = None
    occupancy: GridReport | None = None
    runs: tuple[RunReport, ...] = ()
    links: tuple[LinkReport, ...] = ()
    sides: tuple[Sides, ...] = ()
    mounts: tuple[MountReport, ...] = ()
    odometry: OdometryReport | None = None

    @property
    def loop_closures(self) -> int:
        """How many loops were closed."""
        return len(self.loops)

    @property
    def is_placed(self) -> bool:
        """Whether the world frame is a reference system, a survey's or an earlier map's."""
        return bool(self.placed_in or (self.georeference and self.georeference.system))

    @property
    def trusted(self) -> bool:
        """Whether there is a map with no `fault`, and at least half of the later scans were placed."""
        placed = sum(scan.registered for scan in self.scans) + len(self.runs[1:])
        posed = sum("no_pose" not in scan.flags for scan in self.scans)
        return len(self.cloud) > 0 and not self.fault and 2 * placed >= posed - 1

    @property
    def fault(self) -> str:
        """A false placement, or else its breaks, a smear or an open seam, as a clause; empty if none."""
        if self.pose_fault == WORLD_FRAME:
            return WORLD_FRAME.partition(". ")[0]
        if self.georeference and self.georeference.fault:
            return self.georeference.fault
        if apart := [run.name for run in self.runs if not run.joined]:
            return f"no overlap was found for {', '.join(apart)}"
        for link in (link for link in self.links if link.status == "unconfirmed"):
            return "the link {}:{} rests on your word".format(*link.scans)
        for mount in (mount for mount in self.mounts if not mount.confirmed and not self.breaks):
            if mount.first_from_this is None:
                return f"no mount was found for {mount.name}, which is left out"
            return f"the mount of {mount.name} rests on your word"
        return (
            described(self.breaks) if self.breaks else self.accuracy.fault if self.accuracy else ""
        )

    @property
    def advice(self) -> str:
        """What to do about the fault."""
        if self.pose_fault == WORLD_FRAME:
            return WORLD_FRAME.partition(". ")[2] + "."
        if self.georeference and self.georeference.fault:
            return _GEOREFERENCE_ADVICE + " The map is in its own frame." * (
                not self.georeference.system
            )
        if not all(run.joined for run in self.runs):
            return "If a scan I of the map and a scan J of that run show one place, add --link I:J."
        if any(link.status == "unconfirmed" for link in self.links):
            return "Check the report's picture of its two sides, or link scans that share more."
        if not self.breaks and not all(mount.confirmed for mount in self.mounts):
            return _MOUNT_ADVICE
        if self.fault and not self.breaks:
            return _SMEAR_ADVICE + " --refine mends small errors of given poses." * self.poses_given
        if self.placed_in:
            return _PLACED_ADVICE.format(self.placed_in)
        fault = self.pose_fault or "they disagree with an earlier visit to the same place"
        return _GIVEN_ADVICE.format(fault) if self.poses_given else _BREAK_ADVICE

    @property
    def notices(self) -> tuple[str, ...]:
        """The scans' flags, summed up in plain sentences, and any trouble with the IMU or with levelling."""
        others = [self.imu.trouble if self.imu else "", self._level_notice]
        others += [own.trouble for own in (self.odometry, *self.mounts) if own]
        others += self.occupancy.notices if self.occupancy else ()
        others += self.georeference.notices if self.georeference else ()
        flagged = {flag: [s.name for s in self.scans if flag in s.flags] for flag in FLAGS}
        return tuple(
            f"{len(names)} of {len(self.scans)} scans {FLAGS[flag]} (first: {names[0]})"
            for flag, names in flagged.items()
            if names
        ) + tuple(filter(None, (*others, *self.remarks)))

    @property
    def _level_notice(self) -> str:
        is_tied = self.georeference and self.georeference.tilt_sigma
        if not self.settings.level or is_tied or self.gravity_from in ("imu", "walls"):
            return ""
        if self.gravity is None:
            return "the map is not levelled: there is no IMU, and too little of walls or ground"
        return "the map shows too few walls, so it is levelled by the ground, which may slope"
