"""The sensor's unknowns, and where they put a point. It works on JAX and NumPy arrays alike."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxlidar.depth.beams import error_directions
from jaxlidar.geometry.vectors import Vec

# The size of each; None is one for each scan.
SENSOR: dict[str, int | None] = {
    "offsets": 2,  # measured minus true elevation and range, common to all beams
    "share": 1,  # of a scan's velocity that the sensor moves in a sweep; negative for the other sense
    # Each scan's own, from that share, for its shift and its turn: keyframes are uneven, and a car's
    # rate of turn changes between them.
    "shift_deviations": None,
    "turn_deviations": None,
}
DEVIATIONS = ("shift_deviations", "turn_deviations")


class Slopes(NamedTuple):
    """How the shared unknown `model` moves points one way: each point depends on k of its weights.

    Attributes:
      directions: (3, n) measured minus true position, for an error of 1.
      columns: (k, n) which weights.
      values: (k, n) the error's derivatives by them.
    """

    directions: Any
    columns: Any
    values: Any

    def errors(self, weights: Any) -> Any:
        """(n,) under these weights."""
        return (weights[self.columns] * self.values).sum(axis=0)


def sweep_twists(velocities: Any, shared: Mapping[str, Any]) -> Any:
    """(N, 6) each scan's motion over its sweep."""
    shift, turn = ((shared["share"] + shared[name])[:, None] for name in DEVIATIONS)
    return velocities.__array_namespace__().concat(
        [velocities[:, :3] * shift, velocities[:, 3:] * turn], axis=1
    )


def in_world(sample: Any, poses: Any, velocities: Any, shared: Mapping[str, Any]) -> Vec:
    """The `points` of a sample that also has their `phases` and `scans`, corrected and placed."""
    points = in_sensor(sample, velocities, shared)
    rows = [per_point(poses[:, axis], sample.scans) for axis in range(3)]
    return Vec(*(Vec(*row[:3]).dot(points) + row[3] for row in rows))


def in_sensor(sample: Any, velocities: Any, shared: Mapping[str, Any]) -> Vec:
    """The same in the frame of the middle of their sweep, to second order in its turn."""
    points = Vec(*sample.points)
    raised, rays, _ = error_directions(points)
    points = points - raised * shared["offsets"][0] - rays * shared["offsets"][1]
    for way in getattr(sample, "slopes", ()):
        points = points - Vec(*way.directions) * way.errors(shared["model"])
    twists = per_point(sweep_twists(velocities, shared), sample.scans) * sample.phases
    turn = Vec(*twists[3:])
    swing = turn.cross(points)
    return points + Vec(*twists[:3]) + swing + turn.cross(swing) * 0.5


def per_point(values: Any, scans: Any) -> Any:
    """(K, n) from the (N, K) values of the scans."""
    return values.T.take(scans, axis=1)
