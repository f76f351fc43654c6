"""What a result says of a rig's further sensors."""

import dataclasses
from typing import Any

import numpy as np

MOUNT_PARTS = ("x", "y", "z", "roll", "pitch", "yaw", "time_offset")


@dataclasses.dataclass(frozen=True, eq=False)
class MountReport:
    """Where a further LiDAR is on the rig.

    Attributes:
      name: its folder, file or topic.
      first_from_this: (4, 4) its pose in the first LiDAR's frame; None if it is left out of the map.
      time_offset: the seconds to add to its times; None if its scans were paired in order.
      sigmas: (7,) the standard deviations of `MOUNT_PARTS`, along and about the first LiDAR's axes, in
        metres, radians and seconds.
      open: those parts that the data did not show. They are as they were given or first found.
      source: of the first mount: "given", "tf_static" or "found".
      confirmed: its points lie on the first LiDAR's map.
      scans: of it that are in the map.
      trouble: what a user should know, as a sentence; empty if all went well.
      views: (n, 3) walls that the first LiDAR saw; and this one's, before and after. The frame is level.
    """

    name: str
    first_from_this: np.ndarray | None = None
    time_offset: float | None = None
    sigmas: np.ndarray | None = None
    open: tuple[str, ...] = ()
    source: str = "found"
    confirmed: bool = False
    scans: int = 0
    trouble: str = ""
    views: tuple[np.ndarray, ...] = ()

    def findings(self) -> dict[str, Any]:
        """As `result.json` has it."""
        found = {name: own for name, own in vars(self).items() if name not in ("sigmas", "views")}
        if (sigmas := self.sigmas) is not None:
            found["position_sigma"], found["rotation_sigma_deg"] = (
                sigmas[:3],
                np.degrees(sigmas[3:6]),
            )
            found["time_offset_sigma"] = None if self.time_offset is None else sigmas[6]
        return found


@dataclasses.dataclass(frozen=True, eq=False)
class OdometryReport:
    """What became of a user's odometry. If it was left out, the estimates are None.

    Attributes:
      name: its file or topic.
      scans: for how many it gave the motion prior.
      lidar_from_odometry: (4, 4) the pose of its frame in the LiDAR's.
      scale: by which its distances are to be multiplied.
      scale_sigma: the standard deviation of that.
      open: the `MOUNT_PARTS` that the motion did not show, such as the height over level ground.
      slips: the first and last scan of each stretch where the LiDAR overruled it.
      trouble: what a user should know, as a sentence; empty if all went well.
    """

    name: str
    scans: int = 0
    lidar_from_odometry: np.ndarray | None = None
    scale: float | None = None
    scale_sigma: float | None = None
    open: tuple[str, ...] = ()
    slips: tuple[tuple[int, int], ...] = ()
    trouble: str = ""
