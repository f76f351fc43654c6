"""Derivatives of a solver's result, by the implicit function theorem."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from jaxlidar.geometry.vectors import matmul

Equations = Callable[[Array, Any], Array]

_SINGULAR = 1e-6  # of the largest singular value; the root does not move along smaller ones


def root_offset(equations: Equations, size: int, inputs: Any) -> Float[Array, " size"]:
    """Zero, with the derivative of the x that solves `equations(x, inputs) = 0` near zero.

    The equations are evaluated only under differentiation. They must not close over traced values.
    """
    return with_derivative(
        functools.partial(_newton_step, equations, size), jnp.zeros(size), inputs
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_derivative(function: Callable[[Any], Any], value: Any, inputs: Any) -> Any:
    """`value`, with the derivative of `function(inputs)`, which is evaluated only under differentiation.

    That lets a loop give the value, and something that JAX can differentiate in reverse its derivative.
    """
    return value


@functools.partial(with_derivative.defjvp, symbolic_zeros=True)
def _with_derivative_jvp(
    function: Callable[[Any], Any], primals: tuple[Any, Any], tangents: tuple[Any, Any]
) -> tuple[Any, Any]:
    leaves, tree = jax.tree.flatten(primals[1])
    changes = {
        index: change
        for index, change in enumerate(jax.tree.leaves(tangents[1]))
        if not isinstance(change, SymbolicZero)
    }

    def of_changed(changed: dict[int, Array]) -> Any:
        return function(
            jax.tree.unflatten(tree, [changed.get(*leaf) for leaf in enumerate(leaves)])
        )

    _, tangent = jax.jvp(of_changed, ({index: leaves[index] for index in changes},), (changes,))
    return primals[0], tangent


def _newton_step(equations: Equations, size: int, inputs: Any) -> Float[Array, " size"]:
    both = jax.jacfwd(lambda x: (equations(x, inputs),) * 2, has_aux=True)  # from one evaluation
    jacobian, imbalance = both(jnp.zeros(size))
    return -matmul(jnp.linalg.pinv(jax.lax.stop_gradient(jacobian), rtol=_SINGULAR), imbalance)
