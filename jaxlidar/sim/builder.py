"""Puts a scene together on the host, and cuts out the part that a sensor can reach."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from scipy.spatial.transform import Rotation

from jaxlidar.sim.raycast import Scene, Solids

Vector = Sequence[float] | np.ndarray


class SceneBuilder:
    """Collects solids. Sizes are full lengths in metres; yaw and pitch are in radians."""

    def __init__(self) -> None:
        self._solids: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {
            kind: [] for kind in Scene._fields
        }

    def box(self, centre: Vector, size: Vector, yaw: float = 0.0, pitch: float = 0.0) -> None:
        """A box around `centre`."""
        self._add("boxes", centre, size, Rotation.from_euler("ZY", [yaw, pitch]).as_matrix())

    def block(self, low: Vector, high: Vector) -> None:
        """An axis-aligned box between two corners."""
        self.box(np.add(low, high) / 2, np.abs(np.subtract(high, low)))

    def cylinder(self, foot: Vector, radius: float, height: float) -> None:
        """An upright cylinder that stands on `foot`."""
        centre = np.add(foot, (0, 0, height / 2))
        self._add("cylinders", centre, (2 * radius, 2 * radius, height), np.eye(3))

    def ellipsoid(self, centre: Vector, size: Vector) -> None:
        """An axis-aligned ellipsoid."""
        self._add("ellipsoids", centre, size, np.eye(3))

    def build(self) -> Scene:
        """The scene so far."""
        return Scene(
            *(
                Solids(
                    jnp.float32(np.reshape([centre for centre, _ in solids], (-1, 3))),
                    jnp.float32(np.reshape([matrix for _, matrix in solids], (-1, 3, 3))),
                )
                for solids in self._solids.values()
            )
        )

    def _add(self, kind: str, centre: Vector, size: Vector, rotation: np.ndarray) -> None:
        unit_from_world = rotation.T / (np.asarray(size, float)[:, None] / 2)
        self._solids[kind].append((np.asarray(centre, float), unit_from_world))


def within_reach(scene: Scene, position: np.ndarray, reach: float) -> Scene:
    """The solids near `position`; their number is rounded up, so that few shapes are compiled."""
    parts = []
    for solids in scene:
        centres, matrices = np.asarray(solids.centres), np.asarray(solids.unit_from_world)
        local = np.einsum("kij,kj->ki", matrices, position - centres)
        outside = np.maximum(np.abs(local) - 1, 0) / np.linalg.norm(matrices, axis=2)
        gaps = np.linalg.norm(outside, axis=1)
        nearest = np.argsort(gaps)[: -(-np.count_nonzero(gaps < reach) // 32) * 32]
        parts.append(Solids(jnp.asarray(centres[nearest]), jnp.asarray(matrices[nearest])))
    return Scene(*parts)
