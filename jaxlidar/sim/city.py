"""A grid of streets with buildings, trees, lamp posts and parked cars."""

import itertools
from collections.abc import Callable

import numpy as np

from jaxlidar.sim.builder import SceneBuilder
from jaxlidar.sim.routes import Route

Ground = Callable[[np.ndarray], float]

PITCH = 62.5  # metres from one street to the next
_KERB = 9.0  # from the middle of a street to the nearest front


def city(scene: SceneBuilder, rng: np.random.Generator) -> Route:
    """Six by six blocks; the route is a loop of 1 km around the inner four by four."""
    scene.block((-400, -400, -1), (400, 400, 0))
    add_blocks(scene, rng, 6, lambda _: 0.0)
    edge = 2 * PITCH
    stops = ((0, -edge), (edge, -edge), (edge, edge), (-edge, edge), (-edge, -edge), (0, -edge))
    return Route(
        tuple((x, y, 1.8) for x, y in stops),
        step=1.0,
        rounding=4.0,
        sway=0.005,
        footway=6.3,
        lane=2.1,
    )


def add_blocks(scene: SceneBuilder, rng: np.random.Generator, count: int, ground: Ground) -> None:
    """`count` by `count` blocks about the origin, on ground of the given height."""
    for block in itertools.product(range(count), repeat=2):
        centre = (np.array(block) + 0.5 - count // 2) * PITCH
        for quarter in range(4):
            _frontage(scene, rng, centre, quarter * np.pi / 2, ground)


def _frontage(
    scene: SceneBuilder, rng: np.random.Generator, centre: np.ndarray, yaw: float, ground: Ground
) -> None:
    """One side of a block."""
    along, outward = np.array([np.cos(yaw), np.sin(yaw)]), np.array([np.sin(yaw), -np.cos(yaw)])
    half = PITCH / 2 - _KERB

    def at(station: float, from_street: float, z: float) -> tuple[float, ...]:
        place = centre + station * along + (PITCH / 2 - from_street) * outward
        return (*place, z + ground(place))

    station = -half
    while station < half - 14:
        width = min(rng.uniform(9, 20), half - station)
        depth, height = rng.uniform(9, 14), rng.uniform(6, 24)
        middle = at(station + width / 2, _KERB + rng.uniform(0, 3) + depth / 2, height / 2 - 1)
        scene.box(middle, (width, depth, height + 2), yaw + rng.normal(0, 0.03))
        station += width + rng.choice([0.0, rng.uniform(1, 5)])
    for station in rng.choice(np.arange(-half + 3, half - 2, 6.0), 2, replace=False):
        scene.box(at(station, 4.2, 0.55), (4.4, 1.8, 0.7), yaw)
        scene.box(at(station - 0.2, 4.2, 1.15), (2.3, 1.6, 0.55), yaw)
    station, crown = rng.uniform(-half, half), rng.uniform(3, 5)
    scene.cylinder(at(station, 6.8, 0), 0.2, 3.5)
    scene.ellipsoid(at(station, 6.8, 3 + crown / 2), (crown, crown, crown))
    scene.cylinder(at(rng.uniform(-half, half), 5.8, 0), 0.08, 6.0)
