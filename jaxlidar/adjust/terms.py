"""The sparse terms of the adjustment: each is a residual function, a covariance and a robust kernel.

A residual function takes the (K, A, 4, 4) poses of its scans, the shared unknowns and its measurements,
and returns (K, D) residuals. It must work on JAX and NumPy arrays alike: the objective differentiates
it in float32, and the Gauss-Newton solver takes finite differences of it in float64.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

Residual = Callable[[Any, Mapping[str, Any], Any], Any]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Term:
    """K measurements of one kind.

    Attributes:
      residual: their residual function.
      scans: (K, A) the scans whose poses each depends on.
      measured: any tree of arrays, which that function is given.
      whitening: (K, D, D) W, such that WᵀW is the inverse of the residual's covariance.
      kernel: (K,) the width of the Geman-McClure kernel, in standard deviations; infinite for none.
      reach: (K,) a greater width that the solver starts with, and narrows from; or zero.
      shared: the names of the shared unknowns that it depends on.
    """

    residual: Residual = dataclasses.field(metadata={"static": True})
    scans: Any
    measured: Any
    whitening: Any
    kernel: Any
    reach: Any
    shared: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})

    def whitened(self, poses: Any, shared: Mapping[str, Any]) -> Any:
        """The residuals in standard deviations, at the (K, A, 4, 4) poses of `scans`."""
        return (self.whitening * self.residual(poses, shared, self.measured)[:, None]).sum(axis=-1)

    def weighted(self, factor: float) -> "Term":
        """With its standard deviations divided by `factor`, and its kernels as many metres wide."""
        fields = {name: getattr(self, name) * factor for name in ("whitening", "kernel", "reach")}
        return dataclasses.replace(self, **fields)

    def some(self, rows: np.ndarray) -> "Term":
        """Only these measurements."""
        return jax.tree.map(lambda array: array[rows], self)


def make_term(
    residual: Residual,
    scans: ArrayLike,
    measured: Any,
    covariances: ArrayLike,
    *,
    kernel: ArrayLike = np.inf,
    reach: ArrayLike = 0.0,
    shared: tuple[str, ...] = (),
) -> Term:
    """A `Term` from (K,) or (K, A) scans, and a (D, D) covariance for all or one for each."""
    rows = np.asarray(scans, int)
    whitening = np.linalg.inv(np.linalg.cholesky(np.asarray(covariances, float)))
    widths = np.broadcast_to(np.asarray(kernel, float), len(rows))
    return Term(
        residual=residual,
        scans=rows[:, None] if rows.ndim == 1 else rows,
        measured=measured,
        whitening=np.broadcast_to(whitening, (len(rows), *whitening.shape[-2:])),
        kernel=widths,
        reach=np.broadcast_to(np.asarray(reach, float), len(rows)),
        shared=shared,
    )


def relative_pose(poses: Any, shared: Mapping[str, Any], first_from_second: Any) -> Any:
    """For a step of the odometry, a loop or a link: the error's shift and turn, in the second frame."""
    first, second = poses[:, 0], poses[:, 1]
    back = first[:, :3, :3].mT
    shift = _turned(back, second[:, :3, 3] - first[:, :3, 3])
    return _pose_error(_product(back, second[:, :3, :3]), shift, first_from_second)


def wheel_step(poses: Any, shared: Mapping[str, Any], measured: Any) -> Any:
    """The same for the `steps` of wheels, whose mount and scale are the shared `wheels`.

    `slopes` (K, 6, n) are the steps' derivatives by those.
    """
    change = (measured["slopes"] * shared["wheels"]).sum(axis=-1)
    return relative_pose(poses, shared, measured["steps"]) - change


def absolute_pose(poses: Any, shared: Mapping[str, Any], world_from_sensor: Any) -> Any:
    """For a placement in a survey or an earlier map: the error's shift and turn, in the scan's frame."""
    return _pose_error(poses[:, 0, :3, :3], poses[:, 0, :3, 3], world_from_sensor)


def gravity_direction(poses: Any, shared: Mapping[str, Any], down_in_sensor: Any) -> Any:
    """The unit vector along the shared unknown `down`, less that which each scan saw, in its frame."""
    down = shared["down"] / (shared["down"] ** 2).sum() ** 0.5
    return _turned(poses[:, 0, :3, :3].mT, down[None]) - down_in_sensor


def control_point(poses: Any, shared: Mapping[str, Any], measured: Any) -> Any:
    """Where A scans put their (K, A, 3) `offsets` on average, less the surveyed `places`.

    The map's lengths are too short by the share `scale`, if that is a shared unknown.
    """
    mapped = (poses[..., :3, :3] * measured["offsets"][:, :, None]).sum(axis=-1) + poses[..., :3, 3]
    return mapped.mean(axis=1) * (1 + shared.get("scale", 0)) - measured["places"]


def gnss_fix(poses: Any, shared: Mapping[str, Any], measured: Any) -> Any:
    """The same for the shared `antenna`, with the sensor at `turns` and `offsets` from one scan's pose.

    The shared `delay` is added to the fixes' times, and `datum` to their places.
    """
    antennas = _turned(measured["turns"], shared["antenna"][None])
    offsets = measured["offsets"] + antennas + measured["velocities"] * shared["delay"]
    return control_point(poses, shared, measured | {"offsets": offsets[:, None]}) - shared["datum"]


def pose_covariances(sigmas: ArrayLike, lever: float) -> np.ndarray:
    """(K, 6, 6) for errors of `sigmas` metres, where a turn counts by its arc at `lever` metres."""
    return np.multiply.outer(np.square(sigmas), np.diag(np.repeat([1, lever**-2.0], 3)))


def _pose_error(rotation: Any, position: Any, measured: Any) -> Any:
    """The turn is 2 tan(angle / 2) about its axis, which is smooth at zero and grows up to half a turn."""
    back = measured[:, :3, :3].mT
    error = _product(back, rotation)
    trace = error[:, 0, 0] + error[:, 1, 1] + error[:, 2, 2]
    turn = 2 * (error - error.mT)[:, (2, 0, 1), (1, 2, 0)] / (1 + 1e-9 + trace[:, None])
    shift = _turned(back, position - measured[:, :3, 3])
    return error.__array_namespace__().concat([shift, turn], axis=1)


# Written out, so that no accelerator rounds them as it does a matrix product.
def _product(a: Any, b: Any) -> Any:
    return sum(a[:, :, k, None] * b[:, None, k] for k in range(3))


def _turned(rotations: Any, vectors: Any) -> Any:
    return sum(rotations[:, :, k] * vectors[:, k, None] for k in range(3))
