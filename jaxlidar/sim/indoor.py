"""Indoor scenes, each with a route through it. A seed moves the furniture and the doors."""

import numpy as np

from jaxlidar.sim.builder import SceneBuilder
from jaxlidar.sim.routes import Route

_HEIGHT = 3.0


def office(scene: SceneBuilder, rng: np.random.Generator) -> Route:
    """An open-plan office of 18 x 12 m: desks, cabinets, pillars, a beam and a partition."""
    scene.block((-9, -6, 0), (9, 6, _HEIGHT))
    scene.block((-9, -0.2, 2.65), (9, 0.2, _HEIGHT))
    scene.block((-1.5, -0.06, 0), (1.5, 0.06, 1.9))
    for x in (-3.5, 3.5):
        scene.block((x - 0.25, -0.25, 0), (x + 0.25, 0.25, _HEIGHT))
    for x in (-6.5, -2.2, 2.2, 6.5):
        for side in (-1, 1):
            _table(scene, x + rng.uniform(-0.4, 0.4), side * 4.3, rng.uniform(-0.3, 0.3))
            width, height = rng.uniform(0.8, 1.6), rng.uniform(1.1, 2.1)
            scene.box((x + rng.uniform(1, 1.6), side * 5.75, height / 2), (width, 0.5, height))
    for side in (-1, 1):
        scene.cylinder((side * 7.8, rng.uniform(-2, 2), 0), 0.3, _HEIGHT)
    corners = ((0, -2.2), (5.8, -2.2), (5.8, 2.2), (-5.8, 2.2), (-5.8, -2.2), (0, -2.2))
    return Route(tuple((x, y, 1.3) for x, y in corners), step=0.2)


def room(scene: SceneBuilder, rng: np.random.Generator) -> Route:
    """A furnished room of 8 x 6 m."""
    scene.block((-4, -3, 0), (4, 3, 2.7))
    _table(scene, rng.uniform(2.6, 3.0), rng.uniform(-1.2, -0.6), rng.uniform(1.3, 1.8))
    x = rng.uniform(-1.5, 0.5)
    scene.block((x, 2.1, 0), (x + 2.1, 3, 0.45))  # a sofa
    scene.block((x, 2.75, 0), (x + 2.1, 3, 0.9))
    scene.box((-3.7, rng.uniform(-1.5, 0.5), 1.0), (0.6, 1.5, 2.0))
    scene.box((rng.uniform(-2, 1), -2.8, 0.6), (1.6, 0.4, 1.2))
    scene.box((3.2, 1.9, 0.4), (0.7, 0.7, 0.8), yaw=rng.uniform(0, 1.5))
    scene.cylinder((-3.2, 2.3, 0), 0.2, 0.6)  # a potted plant
    scene.ellipsoid((-3.2, 2.3, 1.1), (0.8, 0.8, 1.1))
    return Route(((-2.3, -1.2, 1.2), (0, -1, 1.2), (1.2, 0, 1.3), (0.5, 1.1, 1.2)), step=0.15)


def hangar(scene: SceneBuilder, rng: np.random.Generator) -> Route:
    """A hall of 50 x 20 x 7 m, with crates stacked towards one end."""
    scene.block((-25, -10, 0), (25, 10, 7))
    for y in np.linspace(-7.5, 7.5, 6):
        size = rng.uniform((0.8, 0.9, 1.0), (1.5, 1.7, 2.8))
        scene.box((rng.uniform(17, 23), y + rng.uniform(-0.3, 0.3), size[2] / 2), size)
    for x in (-14, -4, 6):
        for y in (-8.5, 8.5):
            scene.box((x + rng.uniform(-2, 2), y, 0.75), (1.2, 1.2, 1.5), rng.uniform(0, 1.5))
    stops = ((-8, -5), (8, -5), (8, 5), (-20, 5), (-20, -5), (-8, -5))
    return Route(tuple((x, y, 0.8) for x, y in stops), step=0.2, rounding=1.5, sway=0.005, lane=2.1)


def corridor(scene: SceneBuilder, rng: np.random.Generator) -> Route:
    """A straight corridor of 30 x 3 m with door frames and cabinets."""
    scene.block((-15, -1.5, 0), (15, 1.5, _HEIGHT))
    for side in (-1, 1):
        _fittings(scene, rng, np.array([-15, side * 1.5]), np.array([15, side * 1.5]))
    bends = ((-11, 0), (-5, 0.4), (0, -0.4), (5, 0.4), (11, 0))
    return Route(tuple((x, y, 1.2) for x, y in bends), step=0.25)


def ring_corridor(scene: SceneBuilder, rng: np.random.Generator) -> Route:
    """A corridor 3 m wide around a block, 80 m along its middle."""
    corners = np.array([(1, -1), (1, 1), (-1, 1), (-1, -1)])
    for x, y in ((13.5, 9.5), (10.5, 6.5)):
        scene.block((-x, -y, 0), (x, y, _HEIGHT))
        for start, end in zip(corners, np.roll(corners, -1, axis=0), strict=True):
            _fittings(scene, rng, start * (x, y), end * (x, y))
    stops = ((0, -8), (12, -8), (12, 8), (-12, 8), (-12, -8), (0, -8))
    return Route(tuple((x, y, 1.2) for x, y in stops), step=0.25)


def stairwell(scene: SceneBuilder, rng: np.random.Generator) -> Route:
    """A shaft of 5.8 x 2.8 m; the route climbs two storeys of 3 m, in four flights of nine steps."""
    scene.block((-2.9, -1.4, 0), (2.9, 1.4, 3 * _HEIGHT))
    run, rise, eye = 1.26, _HEIGHT / 2, 1.4
    stops = [(-2.7, -0.75, eye)]
    for flight in range(4):
        way, floor = (-1) ** flight, flight * rise
        for stair in range(9):
            x, top = way * run * ((2 * stair + 1) / 9 - 1), floor + rise * (stair + 1) / 9
            scene.box((x, -way * 0.775, top - 0.15), (2 * run / 9, 1.25, 0.3))
        floor += rise
        scene.block((way * run, -1.4, floor - 0.2), (way * 2.9, 1.4, floor))
        scene.box((way * 2.9, rng.uniform(-0.8, 0.8), floor + 0.6), (0.24, 0.9, 0.6))  # a radiator
        turn = ((-run, -0.75, -rise), (run, -0.75, 0), (1.9, -0.4, 0), (1.9, 0.4, 0))
        stops += [(way * x, way * y, floor + eye + z) for x, y, z in turn]
    return Route(tuple(stops), step=0.12, rounding=0.35, footway=0.4)


def tunnel(scene: SceneBuilder, rng: np.random.Generator) -> Route:
    """A tunnel 4 m wide and 300 m long. It is bare but for 10 m of fittings at each end of the route."""
    scene.block((-150, -2, 0), (150, 2, _HEIGHT))
    for end in (-1, 1):
        for x in (14.7, 17.5, 20.5, 24.0):
            scene.box((end * x, 0, _HEIGHT), (0.4, 4, 0.8))
            for side in (-1, 1):
                scene.box((end * x, side * 2, _HEIGHT / 2), (0.4, 1.0, _HEIGHT))
                size = rng.uniform((0.5, 0.5, 0.6), (0.9, 0.9, 1.6))
                scene.box((end * (x + 1.3), side * 1.5, size[2] / 2), size, rng.uniform(0, 1.5))
    return Route(((-18.8, 0, 1.3), (22, 0, 1.3)), step=0.3, sway=0.005)


def _table(scene: SceneBuilder, x: float, y: float, yaw: float) -> None:
    scene.box((x, y, 0.73), (1.6, 0.8, 0.04), yaw)
    for end in (-0.77, 0.77):
        scene.box((x + end * np.cos(yaw), y + end * np.sin(yaw), 0.355), (0.04, 0.7, 0.71), yaw)


def _fittings(
    scene: SceneBuilder, rng: np.random.Generator, start: np.ndarray, end: np.ndarray
) -> None:
    """Door frames and cabinets, sunk half-way into the wall from `start` to `end`."""
    length = float(np.linalg.norm(end - start))
    along = (end - start) / length
    yaw = float(np.arctan2(along[1], along[0]))
    for station in np.arange(2.5, length - 2, 4.5):
        middle = start + along * (station + rng.uniform(-1, 1))
        if rng.random() < 0.5:
            height = rng.uniform(1.0, 2.0)
            scene.box((*middle, height / 2), (rng.uniform(0.6, 1.4), 0.8, height), yaw)
            continue
        for post in (-0.5, 0.5):
            scene.box((*(middle + post * along), 1.05), (0.12, 0.2, 2.1), yaw)
        scene.box((*middle, 2.15), (1.12, 0.2, 0.1), yaw)
