"""Algorithm 1: rotation from the wall's two normals, translation from its distance and the objects."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxlidar.geometry import poses
from jaxlidar.geometry.vectors import dot, unit
from jaxlidar.rosette import wall as walls
from jaxlidar.rosette.objects import Boxes, find_objects

_LARGEST_TURN = np.cos(np.radians(35))
_LARGEST_SHIFT = 1.5  # metres between scans


class Description(NamedTuple):
    """All that registration needs of a scan; its size does not depend on the number of points."""

    wall: walls.Wall
    wall_from_sensor: Float[Array, "4 4"]  # the wall's frame has its origin on the wall
    boxes: Boxes


class PairResult(NamedTuple):
    """first_from_second, and which of the method's assumptions failed, if any."""

    pose: Float[Array, "4 4"]
    no_wall: Bool[Array, ""]
    another_wall: Bool[Array, ""]
    no_objects: Bool[Array, ""]
    objects: Int[Array, ""]


@jax.jit
def describe_scan(
    points: Float[Array, "n 3"], valid: Bool[Array, " n"], radius: float | Array
) -> Description:
    """The wall and the objects of a scan whose field of view has this angular radius about +x."""
    image = walls.to_image(points, valid, radius)
    wall = walls.farthest_wall(image)
    up = unit(jnp.cross(wall.normal, jnp.eye(3)[1]))  # with no roll the sensor's y is level
    turn = poses.make_pose(jnp.stack([wall.normal, jnp.cross(up, wall.normal), up]), jnp.zeros(3))
    short_by = dot(walls.ideal_scan(image, wall) - image.points, wall.normal)
    in_front = image.valid & (short_by > 2 * walls.TOLERANCE)
    boxes = find_objects(poses.rotate(turn, image.points), in_front, image.valid, image.on_rim)
    boxes = boxes._replace(centres=boxes.centres.at[:, 0].add(-wall.distance))
    return Description(wall, turn.at[0, 3].set(-wall.distance), boxes)


@jax.jit
def register_pair(first: Description, second: Description) -> PairResult:
    """Eqs. 6 and 7. The objects move one way, so the sensor moved the other."""
    a, b = first.boxes, second.boxes
    shifts = (a.centres[:, None] - b.centres).reshape(-1, 3)
    slack = 0.04 + 0.012 * first.wall.distance
    alike = jnp.all(jnp.abs(a.sizes[:, None] - b.sizes)[..., 1:] < 2 * slack, axis=-1)
    alike = (alike & a.valid[:, None] & b.valid).ravel() & (dot(shifts, shifts) < _LARGEST_SHIFT**2)
    # Boxes are matched by the shift that most of them share; of equals, the shortest.
    gaps = shifts[:, None] - shifts
    agree = (dot(gaps, gaps) < (1.5 * slack) ** 2) & alike & alike[:, None]
    matched = agree[jnp.argmax(agree.sum(axis=1) - 0.3 * dot(shifts, shifts) * alike)]
    count = jnp.sum(matched, dtype=jnp.int32)
    shift = jnp.sum(shifts * matched[:, None], axis=0) / jnp.maximum(count, 1)

    no_wall = ~(first.wall.found & second.wall.found)
    turned = dot(first.wall.normal, second.wall.normal) < _LARGEST_TURN
    stepped = jnp.abs(first.wall.distance - second.wall.distance) > _LARGEST_SHIFT
    another_wall = ~no_wall & (turned | stepped | (jnp.abs(shift[0]) > 0.15 + slack))
    pose = poses.compose(
        poses.invert(first.wall_from_sensor), second.wall_from_sensor.at[1:3, 3].set(shift[1:])
    )
    failed = no_wall | another_wall
    return PairResult(
        jnp.where(failed, jnp.eye(4), pose), no_wall, another_wall, ~failed & (count == 0), count
    )
