"""The unknowns and terms of the adjustment, and its one objective."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxlidar.adjust.sensor import SENSOR, Slopes, in_world
from jaxlidar.adjust.terms import Term
from jaxlidar.geometry import poses as se3
from jaxlidar.geometry.eigen import eigh3
from jaxlidar.geometry.vectors import TINY, dot


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class PlanarPatches:
    """The term of map consistency: points of several scans that lie on one plane, patch after patch.

    Attributes:
      points: (3, n) in their sensor frames.
      phases: (n,) when each was measured, from -0.5 to 0.5 of its sweep.
      scans: (n,) each one's scan.
      owners: (n,) its patch.
      weights: (n,) the inverse variance of its distance from the plane, times its robust weight.
      count: of the patches.
      rows: (n,) each point's place in the sample that they were cut from.
      slopes: of the points by the weights of a linear sensor model, if there is one.
    """

    points: Any
    phases: Any
    scans: Any
    owners: Any
    weights: Any
    count: int = dataclasses.field(metadata={"static": True})
    rows: Any = None
    slopes: tuple[Slopes, ...] = ()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """The present values of the unknowns, and the terms.

    Attributes:
      poses: (N, 4, 4) world-from-sensor. In float32, the world's origin must be near the scans.
      groups: (N,) each scan's row of `Changes.corrections`, or -1 to hold its pose.
      velocities: (N, 6) each scan's twist for a `share` of 1, in its own frame.
      shared: the other unknowns by name: those of `sensor.SENSOR`, `down`, `model`, and any of a new term.
      priors: the (mean, standard deviation) of those that are free. The rest are held.
      terms: the sparse ones.
      patches: in blocks, none of which shares a patch with another.
    """

    poses: Any
    groups: Any
    velocities: Any
    shared: dict[str, Any]
    priors: dict[str, tuple[Any, Any]]
    terms: tuple[Term, ...] = ()
    patches: tuple[PlanarPatches, ...] = ()


class Changes(NamedTuple):
    """From a problem's values: pose corrections (t, axis-angle) in sensor frames, and its free unknowns'."""

    corrections: Float[Array, "groups 6"]
    shared: dict[str, Array]


def make_problem(poses: np.ndarray, *terms: Term, hold_first: bool = True) -> Problem:
    """One with a correction for each scan, rigid scans, an exact sensor and no patches yet."""
    count = len(poses)
    shared = {name: np.zeros(size or count) for name, size in SENSOR.items()}
    return Problem(
        poses=np.array(poses, float),
        groups=np.arange(count) - hold_first,
        velocities=np.zeros((count, 6)),
        shared=shared,
        priors={},
        terms=terms,
    )


def no_changes(problem: Problem) -> Changes:
    """Where an optimiser starts."""
    shared = {name: jnp.zeros(len(problem.shared[name])) for name in problem.priors}
    return Changes(corrections=jnp.zeros((max(problem.groups.max() + 1, 1), 6)), shared=shared)


def objective(
    changes: Changes, problem: Problem, thickness: float | Array | None = None
) -> Float[Array, ""]:
    """Half the chi-squared of all terms and priors, once `changes` are made.

    With a `thickness` in metres, a patch whose standard deviation exceeds it counts less, by Cauchy's kernel.
    """
    problem = jax.tree.map(jnp.asarray, problem)
    own = jnp.where(problem.groups[:, None] >= 0, changes.corrections[problem.groups], 0.0)
    poses = se3.compose(problem.poses, se3.make_pose(se3.rotation_matrix(own[:, 3:]), own[:, :3]))
    shared = {name: value + changes.shared.get(name, 0) for name, value in problem.shared.items()}
    total = jnp.zeros(())
    for name, (mean, sigma) in problem.priors.items():
        total += jnp.sum(((shared[name] - mean) / sigma) ** 2)
    for term in problem.terms:
        squares = jnp.sum(term.whitened(poses[term.scans], shared) ** 2, axis=1)
        total += jnp.sum(squares / (1 + squares / term.kernel**2))
    for patches in problem.patches:
        world = in_world(patches, poses, problem.velocities, shared)
        squares = _inconsistency(jnp.stack(world, axis=1), patches)
        if thickness is not None:
            usual = thickness**2 * jax.ops.segment_sum(
                patches.weights, patches.owners, patches.count
            )
            squares = usual * jnp.log1p(squares / (usual + TINY))
        total += squares.sum()
    return total / 2


def _inconsistency(points: Float[Array, "n 3"], patches: PlanarPatches) -> Float[Array, " p"]:
    """The least eigenvalue of each patch's weighted scatter (Agishev et al., Eq. 7)."""
    weights, owners = patches.weights[:, None], patches.owners

    def summed(values: Array) -> Array:
        return jax.ops.segment_sum(values, owners, patches.count)

    offsets = points - (summed(weights * points) / (summed(weights) + TINY))[owners]
    scatter = summed(weights[:, None] * offsets[:, None] * offsets[:, :, None])
    # The distances keep digits that the eigenvalue loses, and the best plane adds no gradient.
    normals = jax.lax.stop_gradient(eigh3(scatter)[1][:, :, 0])
    return summed(patches.weights * dot(offsets, normals[owners]) ** 2)
