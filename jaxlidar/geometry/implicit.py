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


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def root_offset(equations: Equations, size: int, inputs: Any) -> Float[Array, " size"]:
    """Zero, with the derivative of the x that solves `equations(x, inputs) = 0` near zero.

    The equations are evaluated only under differentiation. They must not close over traced values.
    """
    return jnp.zeros(size)


@functools.partial(root_offset.defjvp, symbolic_zeros=True)
def _root_offset_jvp(
    equations: Equations, size: int, primals: tuple[Any], tangents: tuple[Any]
) -> tuple[Array, Array]:
    zero, (leaves, tree) = jnp.zeros(size), jax.tree.flatten(primals[0])
    changes = {
        index: change
        for index, change in enumerate(jax.tree.leaves(tangents[0]))
        if not isinstance(change, SymbolicZero)
    }

    def at_root(changed: dict[int, Array]) -> Array:
        return equations(
            zero, jax.tree.unflatten(tree, [changed.get(*leaf) for leaf in enumerate(leaves)])
        )

    _, imbalance = jax.jvp(at_root, ({index: leaves[index] for index in changes},), (changes,))
    inverse = jnp.linalg.pinv(jax.jacfwd(equations)(zero, primals[0]), rtol=_SINGULAR)
    return zero, -matmul(inverse, imbalance)
