import numpy as np

from jaxlidar.depth.cones import KNOTS, find_cones


def on_cones(elevations, heights, rng):
    beams, across = rng.integers(len(elevations), size=16000), rng.uniform(3, 40, 16000)
    azimuths = rng.uniform(-np.pi, np.pi, 16000)
    up = heights[beams] + across * np.tan(elevations[beams])
    return np.column_stack([across * np.cos(azimuths), across * np.sin(azimuths), up])


def test_two_blocks_of_beams_with_their_own_apexes_are_told_apart(rng):
    elevations, heights = np.radians(np.linspace(-24, 2, 64)), np.repeat([0.12, 0.2], 32)
    cones, resolved = find_cones(on_cones(elevations, heights, rng))
    assert resolved
    np.testing.assert_allclose(cones.elevations, elevations, atol=np.radians(0.03))
    np.testing.assert_allclose(cones.heights, heights, atol=0.01)


def test_points_on_no_cones_get_evenly_spaced_ones(rng):
    cones, resolved = find_cones(on_cones(rng.uniform(-0.3, 0.3, 5000), np.zeros(5000), rng))
    assert not resolved
    np.testing.assert_allclose(cones.elevations, np.linspace(-0.3, 0.3, KNOTS), atol=0.01)
