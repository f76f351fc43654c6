"""What a result says of the runs that it joins, and of a user's links."""

from typing import NamedTuple

import numpy as np


class RunReport(NamedTuple):
    """One of the runs in a map: its folder, its first and last scan there, and whether it is joined."""

    name: str
    first: int
    last: int
    joined: bool


class LinkReport(NamedTuple):
    """A user's link.

    Attributes:
      scans: the two.
      status: "confirmed" by the scans; "unconfirmed", so that it rests on the user's word; or
        "contradicted" by the rest of the map, and left out.
      pose: (4, 4) first-from-second, as the map now has them.
    """

    scans: tuple[int, int]
    status: str
    pose: np.ndarray
