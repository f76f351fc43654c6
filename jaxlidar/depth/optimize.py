"""Optax steps on a bias model and pose corrections together (Algorithm 1)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int

from jaxlidar.geometry import poses
from jaxlidar.geometry.vectors import choose

Objective = Callable[[Any, Any], Array | tuple[Array, Any]]


class Params(NamedTuple):
    """The model's parameters, any pytree; and pose corrections (t, axis-angle) in sensor frames."""

    model: Any
    corrections: Float[Array, "groups 6"]


class State(NamedTuple):
    """Parameters, and the optimiser's own state."""

    params: Any
    optimizer: Any


class Info(NamedTuple):
    """What the loss returned at the parameters before the step, and its gradient's length."""

    loss: Float[Array, ""]
    details: Any
    gradient_norm: Float[Array, ""]


def init(params: Any, optimizer: optax.GradientTransformation) -> State:
    """The state before the first step."""
    params = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(float)), params)
    return State(params, optimizer.init(params))


def step(
    state: State,
    data: Any,
    loss: Objective,
    optimizer: optax.GradientTransformation,
) -> tuple[State, Info]:
    """Descends `loss(params, data)`, which returns a value or (value, details).

    Under `jit`, `loss` and `optimizer` are static.
    """

    def evaluate(params: Any) -> tuple[Array, Any]:
        result = loss(params, data)
        return result if isinstance(result, tuple) else (result, None)

    (value, details), gradient = jax.value_and_grad(evaluate, has_aux=True)(state.params)
    updates, optimizer_state = optax.with_extra_args_support(optimizer).update(
        gradient,
        state.optimizer,
        state.params,
        value=value,  # these three are for optimisers that search along a line
        grad=gradient,
        value_fn=lambda params: evaluate(params)[0],
    )
    length = jnp.sqrt(sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(gradient)))
    after = State(params=optax.apply_updates(state.params, updates), optimizer=optimizer_state)
    return after, Info(loss=value, details=details, gradient_norm=length)


def minimize(
    params: Any,
    data: Any,
    loss: Objective,
    optimizer: optax.GradientTransformation,
    steps: int,
) -> Any:
    """The parameters of least loss in `steps` steps. Under `jit` the last three are static."""

    def advance(_: int, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        state, best, least = carry
        after, info = step(state, data, loss, optimizer)
        return after, *choose(info.loss < least, (state.params, info.loss), (best, least))

    state = init(params, optimizer)
    return jax.lax.fori_loop(0, steps + 1, advance, (state, state.params, jnp.inf))[1]


def correction_poses(
    corrections: Float[Array, "groups 6"], groups: Int[Array, " scans"]
) -> Float[Array, "scans 4 4"]:
    """Eq. 9's correction [Exp(w), t] for each scan; a scan of group -1 is held."""
    own = jnp.where(groups[:, None] >= 0, corrections[groups], 0.0)
    return poses.exp(own.at[:, :3].set(0.0)).at[:, :3, 3].set(own[:, :3])


def pose_groups(sequences: np.ndarray, mode: str) -> np.ndarray:
    """Which correction each scan takes in one of the paper's four modes, given its sequence."""
    if mode == "scan":
        free = np.diff(sequences, prepend=-1) == 0
        return np.where(free, np.cumsum(free) - 1, -1)
    return {"none": sequences * 0 - 1, "common": sequences * 0, "sequence": sequences}[mode]
