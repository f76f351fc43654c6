"""What the adjustment says of the sensor, and of the map's accuracy."""

import dataclasses
from typing import Any

import numpy as np

from jaxlidar.workflows.slam.sweeps import Skew

# In voxels. With default flags the real recordings reach 0.08 and 0.24; skewed street corners have 0.75.
_OPEN_SEAM, _SMEARED_WALL = 0.35, 0.5
_SMEARED_MAP = 0.3, 0.15  # the median must pass both: voxels, and metres


@dataclasses.dataclass(frozen=True, eq=False)
class SensorReport:
    """The sensor's errors that the adjustment found in the map, and took out of it.

    Attributes:
      skew: of scans with no point times; None if they have times or show none.
      offsets: measured minus true elevation and range, common to all beams; zero if not supported.
      bands: half the width of their 95% confidence bands.
    """

    skew: Skew | None = None
    offsets: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(2))
    bands: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(2))

    def findings(self) -> dict[str, Any]:
        """As `result.json` has it; None for what was not applied."""
        skew, is_applied = self.skew, self.offsets != 0
        values, bands = (a * (np.degrees(1), 1) for a in (self.offsets, self.bands))
        found: dict[str, Any] = {
            name: {"offset": values[k], "band": bands[k]} if is_applied[k] else None
            for k, name in enumerate(("elevation_deg", "range"))
        }
        found["skew"] = skew and {
            "sense": skew.sense,
            "start_deg": np.degrees(skew.start),
            "from_first_return": skew.from_first_return,
            "share": abs(skew.share),
        }
        return found


@dataclasses.dataclass(frozen=True)
class Seam:
    """Two scans at one place, and the metres by which their passes are apart at the sensor."""

    scans: tuple[int, int]
    shift: float


@dataclasses.dataclass(frozen=True, eq=False)
class Sides:
    """A "break", "link" or "loop" between two scans; and from above, the upright surfaces around each.

    Those are (n, 2) metres from the first scan, and each starts with its own sensor's place.
    """

    kind: str
    scans: tuple[int, int]
    first: np.ndarray
    second: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Accuracy:
    """How well a map agrees with itself, in metres.

    Attributes:
      seams: at some of the places where the path comes back.
      wall_thickness: four standard deviations across the walls, the median; NaN if there are too few.
      walls: (N,) the same for the walls near each scan.
      smears: (N,) the part of that which single scans do not show, and so is the map's own.
      voxel_size: of the odometry, by which they are judged.
      density: the map's points on a square metre of level surface, the median; NaN if it has none.
    """

    seams: tuple[Seam, ...]
    wall_thickness: float
    walls: np.ndarray
    smears: np.ndarray
    voxel_size: float
    density: float = np.nan

    @property
    def worst_seam(self) -> Seam | None:
        """The widest."""
        return max(self.seams, key=lambda seam: seam.shift, default=None)

    @property
    def worst_scan(self) -> int | None:
        """The one whose walls are thickest."""
        return None if np.isnan(self.walls).all() else int(np.nanargmax(self.walls))

    @property
    def fault(self) -> str:
        """Why the map is not sound, as a clause; empty if it is."""
        seam, scan = self.worst_seam, int(np.argmax(np.nan_to_num(self.smears)))
        usual = np.median(self.smears[known]) if (known := np.isfinite(self.smears)).any() else 0
        is_smeared = usual > max(_SMEARED_MAP[0] * self.voxel_size, _SMEARED_MAP[1])
        if is_smeared or self.smears[scan] > _SMEARED_WALL * self.voxel_size:
            return f"its walls are smeared to {100 * self.walls[scan]:.0f} cm near scan {scan}"
        if seam and seam.shift > _OPEN_SEAM * self.voxel_size:
            old, new = seam.scans
            return f"two passes are {100 * seam.shift:.0f} cm apart at scans {old} and {new}"
        return ""

    def findings(self) -> dict[str, Any]:
        """As `result.json` has it."""
        shifts, scan = [seam.shift for seam in self.seams], self.worst_scan
        places = [dataclasses.asdict(seam) for seam in self.seams]
        seams = shifts and {"median": np.median(shifts), "worst": max(shifts), "places": places}
        return {
            "seams": seams or None,
            "wall_thickness": self.wall_thickness,
            "worst_walls": None if scan is None else {"scan": scan, "thickness": self.walls[scan]},
            "density": self.density,
            "fault": self.fault or None,
        }
