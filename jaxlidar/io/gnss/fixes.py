"""The fixes that every GNSS reader returns."""

import dataclasses

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.io.fields import take_array


@dataclasses.dataclass(frozen=True, eq=False)
class Fixes:
    """Where a GNSS antenna was. Arrays are float64.

    Attributes:
      times: (K,) seconds, ascending; Unix time where the file has a date. None if it has no times.
      places: (K, 3) longitude and latitude in degrees, and height in metres; or else easting,
        northing and height in the units of their system. A table's row with no fix is NaN, so that
        rows can be paired with scans in order.
      sigmas: (K, 2) metres: the standard deviation of one horizontal axis, and the vertical one, as
        the receiver states them; NaN where it states nothing.
      is_geographic: whether `places` has degrees.
      heights: what they are above: "ellipsoid", "geoid", or "" if the source does not say.
      period: 86400 if the times are of an unknown day, and 604800 if of an unknown week: they then
        differ from Unix time by a multiple of it. Else 0.
      name: where the fixes came from, for messages.
      notices: what a user should know about how they were read.
    """

    times: np.ndarray | None
    places: np.ndarray
    sigmas: np.ndarray | None = None
    is_geographic: bool = True
    heights: str = ""
    period: float = 0.0
    name: str = "gnss"
    notices: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        places = take_array(self, "places", (None, 3), may_be_nan=True)
        if np.isnan(places).any(axis=1).all():
            raise InputError(self.name, "has no fix")
        if self.is_geographic and np.any(np.abs(places[:, :2]) > (360, 90)):
            raise InputError(self.name, "places must be longitude, then latitude, in degrees")
        if self.times is not None:
            steps = np.diff(take_array(self, "times", (len(self),)))
            if len(back := np.flatnonzero(steps < 0)):
                raise InputError(self.name, f"times must ascend, and do not at row {back[0] + 1}")
        if self.sigmas is not None:
            sigmas = take_array(self, "sigmas", (len(self), 2), may_be_nan=True)
            if np.any(sigmas <= 0):
                raise InputError(self.name, "sigmas must be positive, or NaN where unknown")
        if self.heights not in ("ellipsoid", "geoid", ""):
            raise InputError(self.name, "heights must be 'ellipsoid', 'geoid' or ''")
        if not 0 <= self.period < np.inf:
            raise InputError(self.name, "period must be seconds, or 0")

    def __len__(self) -> int:
        return len(self.places)
