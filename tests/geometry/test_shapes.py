import jax
import numpy as np
import pytest

from jaxlidar import InputError, geometry


@pytest.mark.parametrize(
    "function, shapes, culprit",
    [
        (geometry.transform, [(3, 3), (5, 3)], "pose"),
        (geometry.transform, [(4, 4), (5, 2)], "points"),
        (geometry.rotate, [(4, 4), (5, 2)], "vectors"),
        (geometry.compose, [(4, 4), (3, 3)], "b_from_a"),
        (geometry.invert, [(3, 3)], "pose"),
        (geometry.log, [(3, 3)], "pose"),
        (geometry.exp, [(3,)], "twist"),
        (geometry.eigh3, [(2, 2)], "matrix"),
    ],
)
def test_a_wrong_shape_names_its_argument(function, shapes, culprit):
    with pytest.raises(InputError, match=f"{culprit}: must have shape"):
        jax.jit(function)(*map(np.ones, shapes))


def test_a_pose_of_three_rows_moves_points_that_carry_an_intensity():
    pose = np.column_stack([np.eye(3), (1, 2, 3)])
    np.testing.assert_allclose(geometry.transform(pose, np.ones((1, 4))), [[2, 3, 4]])
