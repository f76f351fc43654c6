import jax
import numpy as np
import pytest
from scipy.linalg import expm

from jaxlidar import geometry


def by_scipy(twist):
    generator = np.zeros((4, 4))
    generator[:3, :3], generator[:3, 3] = np.cross(np.eye(3), twist[3:]), twist[:3]
    return expm(generator)


@pytest.mark.parametrize("angle", [0, 1e-6, 1e-3, 0.099, 0.101, 1, 3, np.pi - 1e-3])
def test_exp_and_log_agree_with_the_matrix_exponential(angle, rng):
    twists = rng.normal(size=(20, 6))
    twists[:, 3:] *= angle / np.linalg.norm(twists[:, 3:], axis=1, keepdims=True)
    expected = np.array([by_scipy(twist) for twist in twists])
    np.testing.assert_allclose(jax.jit(geometry.exp)(twists), expected, atol=5e-6)
    np.testing.assert_allclose(jax.jit(geometry.log)(expected), twists, atol=2e-5)


def test_compose_invert_and_transform_agree_with_numpy(rng):
    a, b, points = (
        by_scipy(rng.normal(size=6)),
        by_scipy(rng.normal(size=6)),
        rng.normal(size=(5, 3)),
    )
    np.testing.assert_allclose(
        geometry.compose(a, geometry.invert(b)), a @ np.linalg.inv(b), atol=1e-5
    )
    np.testing.assert_allclose(
        geometry.transform(a, points), points @ a[:3, :3].T + a[:3, 3], atol=1e-5
    )


def test_log_of_exp_has_the_identity_as_jacobian_at_zero():
    jacobian = jax.jit(jax.jacrev(lambda twist: geometry.log(geometry.exp(twist))))(np.zeros(6))
    np.testing.assert_allclose(jacobian, np.eye(6), atol=1e-6)
