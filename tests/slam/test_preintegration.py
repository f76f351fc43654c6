import chex
import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from jaxlidar import slam

EDGES = np.linspace(0, 0.5, 101)
MIDDLES, DURATIONS = (EDGES[1:] + EDGES[:-1]) / 2, np.diff(EDGES)


def rates(t):
    return np.stack([2 * np.sin(5 * t), np.cos(3 * t), 1.5 + t], axis=-1)


def forces(t):
    return np.stack([np.cos(7 * t), 3 * t, 9.81 + np.sin(4 * t)], axis=-1)


class TestPreintegration(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_it_agrees_with_an_ode_solver(self):
        def derivative(t, state):
            rotation = state[:9].reshape(3, 3)
            turning = rotation @ np.cross(np.eye(3), rates(t))
            return np.concatenate([turning.ravel(), rotation @ forces(t), state[9:12]])

        start = np.append(np.eye(3), np.zeros(6))
        exact = solve_ivp(derivative, (0, 0.5), start, t_eval=EDGES[1:], rtol=1e-9, atol=1e-9).y.T
        found = self.variant(slam.preintegrate)(rates(MIDDLES), forces(MIDDLES), DURATIONS)
        np.testing.assert_allclose(found.rotations.reshape(-1, 9), exact[:, :9], atol=1e-4)
        np.testing.assert_allclose(found.velocities, exact[:, 9:12], atol=3e-4)
        np.testing.assert_allclose(found.positions, exact[:, 12:], atol=2e-4)


def test_the_gradient_for_a_bias_agrees_with_finite_differences():
    @jax.jit
    def reach(bias):
        found = slam.preintegrate(rates(MIDDLES) - bias[:3], forces(MIDDLES) - bias[3:], DURATIONS)
        return found.positions[-1].sum()

    steps = 0.02 * np.eye(6, dtype=np.float32)
    numeric = [(reach(step) - reach(-step)) / 0.04 for step in steps]
    np.testing.assert_allclose(jax.grad(reach)(np.zeros(6, np.float32)), numeric, atol=3e-4)


def test_padding_changes_nothing_and_shapes_are_checked():
    durations = DURATIONS * (np.arange(100) < 60)
    found = jax.jit(slam.preintegrate)(rates(MIDDLES), forces(MIDDLES), durations)
    for part in found:
        np.testing.assert_allclose(part[-1], part[59], atol=1e-6)
    with pytest.raises(Exception, match="durations"):
        slam.preintegrate(rates(MIDDLES), forces(MIDDLES), DURATIONS[1:])
