"""The pattern's shape in samples, not seconds, and its fit to pairs of rays with no times."""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from jaxlidar.geometry.vectors import choose, matmul
from jaxlidar.rosette.prisms import beams, terms

_BETWEEN = np.linspace(0, np.pi, 256)  # the angle between the prisms
_ITERATIONS = 12


class Shape(NamedTuple):
    """Radians a sample of each prism, the axis, and real amplitudes; `xp` may be NumPy."""

    steps: Any
    axis: Any
    amplitudes: Any

    def at(self, angles: Any, xp: ModuleType = np) -> Any:
        """The beam with the prisms at these (..., 2) angles."""
        return xp.sum(terms(angles[..., 0], angles[..., 1], xp) * self.amplitudes, axis=-1)

    def angles(self, w: Any, inwards: Any, xp: ModuleType = np) -> Any:
        """(N, 2) the inverse of `at`; there are two answers, for a beam on its way in or out."""
        profile = self.at(np.column_stack([_BETWEEN, -_BETWEEN]) / 2, xp)
        radii = xp.abs(profile)
        # Cross terms can make the radius rise again at the centre, where it has no inverse.
        least = xp.argmin(radii)
        radii = xp.where(xp.arange(len(radii)) > least, radii[least], radii)
        between = xp.interp(-xp.abs(w), -radii, _BETWEEN)
        bearing = xp.interp(between, _BETWEEN, xp.angle(profile))
        sign = xp.where(inwards, 1, -1)
        middle = xp.angle(w) - sign * bearing
        return xp.stack([middle + sign * between / 2, middle - sign * between / 2], axis=-1)


class RayPairs(NamedTuple):
    """Unit rays a known number of samples apart, and whether the first is on its way in."""

    first: Float[Array, "n 3"]
    second: Float[Array, "n 3"]
    samples: Float[Array, " n"]
    inwards: Bool[Array, " n"]


class _Linearized(NamedTuple):
    unknowns: Float[Array, " 10"]
    cost: Float[Array, ""]
    normal_equations: Float[Array, "10 11"]  # the Hessian, then the gradient
    residuals: Float[Array, " m"]


@jax.jit
def fit_shape(start: Shape, pairs: RayPairs, scale: Array) -> tuple[Shape, Float[Array, " m"]]:
    """The shape that best predicts each second ray from its first, and the residuals.

    Levenberg-Marquardt on a soft L1 loss, which turns linear at `scale` radians.
    """
    unknowns, as_shape = ravel_pytree(start)

    def residuals_of(unknowns: Array) -> tuple[Array, Array]:
        shape = as_shape(unknowns)
        angles = shape.angles(beams(pairs.first, shape.axis), pairs.inwards, jnp)
        predicted = shape.at(angles + pairs.samples[:, None] * shape.steps, jnp)
        misses = predicted - beams(pairs.second, shape.axis)
        return (jnp.concatenate([misses.real, misses.imag]),) * 2

    def linearized(unknowns: Array) -> _Linearized:
        jacobian, residuals = jax.jacfwd(residuals_of, has_aux=True)(unknowns)
        losses = jnp.sqrt(1 + (residuals / scale) ** 2)
        system = matmul(jacobian.T / losses, jnp.column_stack([jacobian, residuals]))
        return _Linearized(unknowns, jnp.mean(losses), system, residuals)

    def iterate(_: Array, carry: tuple[_Linearized, Array]) -> tuple[_Linearized, Array]:
        best, damping = carry
        hessian, gradient = best.normal_equations[:, :-1], best.normal_equations[:, -1]
        units = jax.lax.rsqrt(jnp.diag(hessian) + 1e-12)
        damped = hessian * units * units[:, None] + damping * jnp.eye(len(units))
        trial = linearized(best.unknowns - units * jnp.linalg.solve(damped, units * gradient))
        better = trial.cost < best.cost
        return choose(better, trial, best), damping * jnp.where(better, 0.3, 10.0)

    # With no gradient yet, the first trial is the start itself.
    size, zeros = len(unknowns), jnp.zeros(2 * len(pairs.samples))
    nothing = _Linearized(
        unknowns, jnp.array(jnp.inf), jnp.zeros((size, size + 1)), zeros + jnp.inf
    )
    best, _ = jax.lax.fori_loop(0, 1 + _ITERATIONS, iterate, (nothing, jnp.array(1e-2)))
    return as_shape(best.unknowns), best.residuals
