import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxlidar import rosette
from jaxlidar.rosette.objects import MOST, Boxes
from jaxlidar.rosette.pairs import Description
from jaxlidar.rosette.wall import Wall, ideal_scan

CENTRES = np.column_stack([np.full(MOST, -1.0), np.arange(MOST) - 2, np.zeros(MOST)])
SIZES = np.outer(0.3 * np.arange(1, MOST + 1), np.ones(3))


def view(left, objects, found=True):
    """From `left` metres along a wall that is 5 m away."""
    wall = Wall(normal=np.eye(3)[0], distance=np.float32(5), found=np.array(found))
    boxes = Boxes(CENTRES - (0, left, 0), SIZES, valid=np.isin(np.arange(MOST), objects))
    return Description(wall, np.eye(4) - 5 * np.eye(4, k=3), boxes)


def test_the_reference_keeps_objects_that_the_last_scan_missed_and_is_traced_once():
    chex.clear_trace_counter()
    step = jax.jit(chex.assert_max_traces(lambda *a: rosette.step(*a), n=1))
    reference, _ = step(rosette.init(view(0, [0, 1])), view(0.2, [1, 2]))
    assert reference.description.boxes.valid.sum() == 3
    reference, pair = step(reference, view(0.5, [0]))
    np.testing.assert_allclose(pair.pose[:3, 3], (0, 0.3, 0), atol=1e-5)
    assert pair.objects == 1

    reference, pair = step(reference, view(0.5, [3], found=False))
    assert pair.no_wall and reference.description.boxes.valid.sum() == 1


def test_the_ideal_scan_is_the_rose_on_the_wall():
    normal = np.array([0.8, 0.6, 0])
    points, valid = jax.device_get(jax.jit(ideal_scan)(Wall(jnp.array(normal), 4.0, True), 0.6))
    theta = np.linspace(0, 2 * np.pi, len(points), endpoint=False)
    expected = np.tan(0.6) * np.cos(100 * theta) * np.exp(1j * theta)
    assert valid.all()
    np.testing.assert_allclose(points @ normal, 4, atol=1e-5)
    np.testing.assert_allclose(points[:, 1:] @ (1, 1j) / points[:, 0], expected, atol=1e-3)
