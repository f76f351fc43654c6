"""Algorithm 1: rotation from the wall's two normals, translation from its distance and the objects."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxlidar.geometry import poses
from jaxlidar.geometry.shapes import check_shapes
from jaxlidar.geometry.vectors import choose, dot, unit
from jaxlidar.rosette import wall as walls
from jaxlidar.rosette.objects import Boxes, find_objects

_LARGEST_TURN = np.cos(np.radians(35))
_LARGEST_SHIFT = 1.5  # metres between scans
_CANDIDATES = 256  # pairs of boxes that vote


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
    check_shapes(points=(points, "n 3"), valid=(valid, "n"), radius=(radius, ""))
    image = walls.to_image(points, valid, radius)
    detected = walls.farthest_wall(image)
    ideal = walls.ideal_scan(detected, radius)
    plane = walls.principal_plane(*ideal, near=detected.distance * detected.normal)
    wall = choose(detected.found, walls.Wall(*plane, found=detected.found), detected)
    up = unit(jnp.cross(wall.normal, jnp.eye(3)[1]))  # with no roll the sensor's y is level
    turn = poses.make_pose(jnp.stack([wall.normal, jnp.cross(up, wall.normal), up]), jnp.zeros(3))
    in_front = image.valid & (wall.distance - dot(image.points, wall.normal) > 2 * walls.TOLERANCE)
    boxes = find_objects(poses.rotate(turn, image.points), in_front, image.valid, image.on_rim)
    boxes = boxes._replace(centres=boxes.centres.at[:, 0].add(-wall.distance))
    return Description(wall, turn.at[0, 3].set(-wall.distance), boxes)


def match_boxes(
    first: Description, second: Description
) -> tuple[Bool[Array, "a b"], Float[Array, " 3"]]:
    """The boxes that correspond, and Eq. 7: their mean displacement.

    Boxes of like size are matched by the displacement that most of them share; of equals, the shortest.
    """
    a, b, slack = first.boxes, second.boxes, _slack(first)
    alike = jnp.all(jnp.abs(a.sizes[:, None] - b.sizes)[..., 1:] < 2 * slack, axis=-1)
    alike &= a.valid[:, None] & b.valid
    shifts = (a.centres[:, None] - b.centres).reshape(-1, 3)
    squared = jnp.where(alike.ravel(), dot(shifts, shifts), np.inf)
    nearness, pairs = jax.lax.top_k(-squared, _CANDIDATES)
    shifts, possible = shifts[pairs], -nearness < _LARGEST_SHIFT**2
    gaps = shifts[:, None] - shifts
    agree = (dot(gaps, gaps) < (1.5 * slack) ** 2) & possible & possible[:, None]
    inliers = agree[jnp.argmax(agree.sum(axis=1) + 0.3 * nearness)]
    shift = jnp.sum(shifts * inliers[:, None], axis=0) / jnp.maximum(jnp.sum(inliers), 1)
    return jnp.zeros(alike.size, bool).at[pairs].set(inliers).reshape(alike.shape), shift


@jax.jit
def register_pair(first: Description, second: Description) -> PairResult:
    """Eqs. 6 and 7. The objects move one way, so the sensor moved the other."""
    check_shapes(first=(first.wall_from_sensor, "4 4"), second=(second.wall_from_sensor, "4 4"))
    matched, shift = match_boxes(first, second)
    count = jnp.sum(matched, dtype=jnp.int32)
    no_wall = ~(first.wall.found & second.wall.found)
    turned = dot(first.wall.normal, second.wall.normal) < _LARGEST_TURN
    stepped = jnp.abs(first.wall.distance - second.wall.distance) > _LARGEST_SHIFT
    another_wall = ~no_wall & (turned | stepped | (jnp.abs(shift[0]) > 0.15 + _slack(first)))
    pose = poses.compose(
        poses.invert(first.wall_from_sensor), second.wall_from_sensor.at[1:3, 3].set(shift[1:])
    )
    failed = no_wall | another_wall
    return PairResult(
        pose=jnp.where(failed, jnp.eye(4), pose),
        no_wall=no_wall,
        another_wall=another_wall,
        no_objects=~failed & (count == 0),
        objects=count,
    )


def _slack(scan: Description) -> Array:
    """The error of a box's side, in metres: about a pixel on the wall."""
    return 0.04 + 0.012 * scan.wall.distance
