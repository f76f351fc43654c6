"""A hilly town, as an aircraft and a street scanner see it."""

from collections.abc import Iterator

import jax
import numpy as np
from scipy.spatial.transform import Rotation

from jaxlidar.host_poses import make_pose
from jaxlidar.sim.builder import SceneBuilder, within_reach
from jaxlidar.sim.city import PITCH, add_blocks
from jaxlidar.sim.raycast import Scene, Solids, cast_rays
from jaxlidar.sim.sensors import make_sensor, sweep

_ALTITUDE, _STRIP_SPACING = 500.0, 110.0  # metres; each place is seen from the two nearest strips
_FLIGHT_HEADING = 0.6  # radians from the streets
_TILE = 62.5
_WALL_RETURNS = 0.38  # of the pulses that graze a wall; leaves walls 2% of the points


class District:
    """Blocks of buildings, trees and cars on slopes of up to about eight degrees.

    Attributes:
      scene: the town.
      side: its width in metres; its centre is the origin.
    """

    def __init__(self, blocks: int = 16, seed: int = 0) -> None:
        self.side, self._seed, rng = blocks * PITCH, seed, np.random.default_rng(seed)
        count = max(blocks**2 // 32, 1)
        self._hills = np.column_stack(
            [rng.uniform(-0.5, 0.5, (count, 2)) * self.side, rng.uniform(180, 300, count)]
        )
        builder = SceneBuilder()
        builder.block((-self.side, -self.side, -1), (self.side, self.side, 0))
        for x, y, radius in self._hills:
            builder.ellipsoid((x, y, -0.08 * radius), (2 * radius, 2 * radius, 0.24 * radius))
        add_blocks(builder, rng, blocks, self.height)
        self.scene = builder.build()
        self._hill_solids = Solids(*(part[:count] for part in self.scene.ellipsoids))

    def height(self, place: np.ndarray) -> float:
        """Of the ground at (x, y)."""
        radii = self._hills[:, 2]
        inner = 1 - np.sum((place[:2] - self._hills[:, :2]) ** 2, axis=1) / radii**2
        return max(float(np.max(radii * (0.12 * np.sqrt(inner.clip(0)) - 0.08))), 0.0)

    def survey(self, density: float = 10.0, noise: float = 0.03) -> Iterator[np.ndarray]:
        """The airborne cloud, tile by tile, as rows of x, y, z and the vertical part of the normal.

        Beams are at most 12 degrees from the vertical, so walls get few returns. Half of the
        pulses pass through a tree's crown.
        """
        rng, count = np.random.default_rng(self._seed), int(density * _TILE**2)
        across = np.array([-np.sin(_FLIGHT_HEADING), np.cos(_FLIGHT_HEADING), 0])
        for tile in np.ndindex(*[int(np.ceil(self.side / _TILE))] * 2):
            centre = np.append((np.array(tile) + 0.5) * _TILE - self.side / 2, 0)
            aims = centre + rng.uniform(-0.5, 0.5, (count, 3)) * (_TILE, _TILE, 0)
            aside = (aims @ across) % _STRIP_SPACING - _STRIP_SPACING * rng.integers(0, 2, count)
            rays = aside[:, None] * across - (0, 0, _ALTITUDE)
            rays /= np.linalg.norm(rays, axis=1, keepdims=True)
            starts, middle = aims - 80 * rays, centre + np.array([0, 0, self.height(centre)])
            near = within_reach(self.scene, middle, 55)
            solid = jax.device_get(
                cast_rays(near._replace(ellipsoids=self._hill_solids), starts, rays)
            )
            nothing = Solids(*(part[:0] for part in near.boxes))
            leaves = jax.device_get(
                cast_rays(Scene(nothing, nothing, near.ellipsoids), starts, rays)
            )
            in_crown = (
                leaves.valid
                & (leaves.distances < solid.distances - 0.01)
                & (rng.random(count) < 0.5)
            )
            distances = np.where(
                in_crown, leaves.distances + rng.exponential(0.4, count), solid.distances
            )
            points = starts + distances[:, None] * rays + rng.normal(0, noise, (count, 3))
            upward = np.where(in_crown, 1, solid.normals[:, 2])
            returned = (np.abs(upward) > 0.1) | (rng.random(count) < _WALL_RETURNS)
            yield np.column_stack([points, upward])[returned]

    def street_scans(
        self, count: int, noise: float = 0.02
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """(N, 3) scans of 64 beams and their poses: at any heading, and tilted by a few degrees."""
        rng, sensor = (
            np.random.default_rng(self._seed + 1),
            make_sensor("os0_64")._replace(max_range=80.0),
        )
        half = round(self.side / PITCH) // 2 - 1
        for index in range(count):
            place = np.array(
                [
                    rng.integers(-half, half + 1) * PITCH + rng.uniform(-2, 2),
                    rng.uniform(-half, half) * PITCH,
                ]
            )
            place = rng.permutation(place)
            angles = rng.uniform(-np.pi, np.pi), *rng.normal(0, np.radians(2), 2)
            pose = make_pose(
                Rotation.from_euler("ZYX", angles).as_matrix(), (*place, self.height(place) + 2)
            )
            scan = sweep(
                jax.random.key(index),
                within_reach(self.scene, pose[:3, 3], 82),
                sensor,
                np.float32(pose),
                noise=noise,
            )
            yield np.asarray(scan.points)[np.asarray(scan.valid)], pose
