import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from jaxlidar.geometry import eigh3

SPECTRA = [(1, 2, 3), (0, 1, 1), (0, 0, 1), (1, 1, 1), (0, 0, 0), (1e-5, 1e-3, 1), (-2, 0, 2)]
solve = jax.jit(eigh3)
gradient = jax.jit(jax.grad(lambda m: sum(jnp.sum(jnp.sin(part)) for part in eigh3(m))))


def matrices(spectrum):
    turns = Rotation.random(50, random_state=0).as_matrix()
    turns[0] = np.eye(3)
    return turns @ np.diag(spectrum) @ turns.transpose(0, 2, 1)


@pytest.mark.parametrize("scale", [1e-10, 1.0, 1e8])
@pytest.mark.parametrize("spectrum", SPECTRA)
def test_finds_the_spectrum_and_an_orthonormal_basis(spectrum, scale):
    given = matrices(spectrum)
    values, vectors = map(np.float64, solve(given * scale))
    np.testing.assert_allclose(values / scale, np.tile(spectrum, (50, 1)), atol=3e-6)
    np.testing.assert_allclose(given @ vectors, vectors * values[:, None] / scale, atol=1e-5)
    np.testing.assert_allclose(vectors @ vectors.transpose(0, 2, 1) - np.eye(3), 0, atol=1e-5)


@pytest.mark.parametrize("spectrum", SPECTRA)
def test_gradients_are_finite(spectrum):
    assert np.isfinite(gradient(matrices(spectrum))).all()


@pytest.mark.parametrize("spectrum", [(1, 2, 3), (0, 1, 1)])
def test_the_normals_derivative_matches_finite_differences(spectrum, rng):
    def projector(solver, matrix):
        values, vectors = solver(matrix)
        return values[..., :1, None] + vectors[..., :, None, 0] * vectors[..., None, :, 0]

    given, change = matrices(spectrum), rng.normal(size=(50, 3, 3))
    change += change.transpose(0, 2, 1)
    ahead, behind = (projector(np.linalg.eigh, given + h * change) for h in (1e-6, -1e-6))
    _, found = jax.jvp(jax.jit(lambda m: projector(eigh3, m)), (given,), (change,))
    np.testing.assert_allclose(found, (ahead - behind) / 2e-6, atol=1e-3)
