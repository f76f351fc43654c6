"""What a result says of its place on the earth. Lengths are in metres: east, north and up."""

import dataclasses
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True, eq=False)
class FixReport:
    """What became of a receiver's fixes.

    Attributes:
      name: their file or topic.
      scans: (K,) the scan that each is paired with; a scan has at most one.
      residuals: (K, 3) the antenna in the map, less the fix.
      used: (K,) which of them the map does not contradict.
      sigmas: (K, 3) the error that each is taken to have.
      is_stated: the receiver says how good they are.
      antenna: (3,) in the LiDAR's frame.
      antenna_sigma: (3,) of that; zero if it was given.
      time_offset: the seconds that were added to their times.
      datum_shift: (3,) what control points added to them.
    """

    name: str
    scans: np.ndarray
    residuals: np.ndarray
    used: np.ndarray
    sigmas: np.ndarray
    is_stated: bool
    antenna: np.ndarray
    antenna_sigma: np.ndarray
    time_offset: float
    datum_shift: np.ndarray

    def findings(self) -> dict[str, Any]:
        """As `result.json` has it."""
        across, _, up = np.median(self.sigmas[self.used], axis=0)
        names = "antenna", "antenna_sigma", "time_offset", "datum_shift"
        return {
            "count": len(self.scans),
            "used": int(self.used.sum()),
            **rmse(self.residuals[self.used]),
            "sigma_horizontal": np.sqrt(2) * across,
            "sigma_vertical": up,
            **{name: getattr(self, name) for name in names},
            "residuals": [
                {"scan": scan, "residual": residual.round(4), "used": used}
                for scan, residual, used in zip(self.scans, self.residuals, self.used, strict=True)
            ],
        }


@dataclasses.dataclass(frozen=True, eq=False)
class PointReport:
    """One row of the table of control and check points.

    Attributes:
      name: as typed.
      role: "control" or "check".
      scan: the one that it is tied to.
      residual: (3,) the mark in the map, less its surveyed place.
      used: it counts, in the solve or in the RMSE. Otherwise it seems to be mistyped.
      leave_one_out: (3,) the residual of a control point, had it been a check point; None if the others
        cannot place it.
      sigma: of its survey, if the table has it.
    """

    name: str
    role: str
    scan: int
    residual: np.ndarray
    used: bool = True
    leave_one_out: np.ndarray | None = None
    sigma: float | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Georeference:
    """The output frame of a map that was placed or labelled, and the evidence for it.

    Attributes:
      system: its name; empty if the map could not be placed, and is in its own frame.
      heights: what they are measured from.
      transformation: by which the datum of latitudes and longitudes was changed, if it was.
      fixes: what became of them.
      points: control and check points.
      heading_sigma: in radians, how well fixes and control points show it; None if there are none.
      tilt_sigma: the same for the roll about the path.
      scale: by which control points multiply the map's lengths, besides the projection's.
      notices: what a user should know, as sentences.
      fault: why the placement cannot be trusted, as a clause; empty if it can.
    """

    system: str = ""
    heights: str = ""
    transformation: str = ""
    fixes: FixReport | None = None
    points: tuple[PointReport, ...] = ()
    heading_sigma: float | None = None
    tilt_sigma: float | None = None
    scale: float = 1.0
    notices: tuple[str, ...] = ()
    fault: str = ""

    def residuals(self, role: str) -> np.ndarray:
        """(K, 3) of the points that count: "control", "check" or "leave_one_out"."""
        used = [point for point in self.points if point.used]
        found = [point.residual for point in used if point.role == role]
        if role == "leave_one_out":
            found = [point.leave_one_out for point in used if point.leave_one_out is not None]
        return np.reshape(found, (-1, 3))

    def accuracy(self) -> dict[str, Any]:
        """Its part of `accuracy` in `result.json`."""
        found = {"fixes": self.fixes and self.fixes.findings()}
        for role in ("control", "check"):
            own = [dataclasses.asdict(point) for point in self.points if point.role == role]
            found[f"{role}_points"] = {**rmse(self.residuals(role)), "points": own} if own else None
        return found | {"leave_one_out": rmse(self.residuals("leave_one_out")) or None}

    def findings(self) -> dict[str, Any]:
        """`georeference` in `result.json`."""
        turns = {"heading": self.heading_sigma, "tilt": self.tilt_sigma}
        return {
            **{key: getattr(self, key) or None for key in ("system", "heights", "transformation")},
            **{f"{key}_sigma_deg": own and np.degrees(own) for key, own in turns.items()},
            "scale": self.scale,
            "fault": self.fault or None,
        }


def rmse(residuals: np.ndarray) -> dict[str, float]:
    """Of (K, 3) residuals: ASPRS's RMSE_H, RMSE_V and RMSE_3D. Nothing for none."""
    if not len(residuals):
        return {}
    east, north, up = np.mean(residuals**2, axis=0)
    squares = {"rmse_horizontal": east + north, "rmse_vertical": up, "rmse": east + north + up}
    return {name: float(np.sqrt(square)) for name, square in squares.items()}
