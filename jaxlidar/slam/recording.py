"""The whole odometry of a recording as one pure function."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxlidar.errors import InputError
from jaxlidar.geometry import poses
from jaxlidar.geometry.shapes import check_shapes
from jaxlidar.geometry.vectors import choose, safe_norm
from jaxlidar.normals import voxel_normals
from jaxlidar.settings import OdometrySettings
from jaxlidar.slam import startup, verdict
from jaxlidar.slam.continuous import filters
from jaxlidar.slam.odometry import DEFAULTS, step
from jaxlidar.slam.startup import FirstMotion
from jaxlidar.slam.state import Info, State, init
from jaxlidar.slam.surfels import Scan

SIZING_SCANS = 5
REACH_QUANTILE = 0.75  # of a scan's ranges

# A share of that reach, and its limits in metres: those that suit a room, and KISS-ICP's for a street.
_VOXEL_SHARE, _VOXEL_LIMITS = 0.05, (0.2, 1.0)


class RunInfo(NamedTuple):
    """Of each scan.

    Attributes:
      doubtful: the step that led to it cannot be vouched for, which makes a break.
      steps: the evidence for that, with a leading axis of scans.
    """

    doubtful: Bool[Array, " s"]
    steps: Info


def run(
    points: Float[Array, "s n 3"],
    valid: Bool[Array, "s n"],
    *,
    voxel_size: float | Array | None = None,
    normals: Float[Array, "s n 3"] | None = None,
    phases: Float[Array, "s n"] | None = None,
    weights: Float[Array, "s n"] | None = None,
    intervals: Float[Array, " s"] | None = None,
    capacity: int = 1 << 16,
    settings: OdometrySettings = DEFAULTS,
) -> tuple[Float[Array, "s 4 4"], RunInfo]:
    """Each scan's pose in the first one's frame: the start-up, and then `lax.scan` over `step`.

    The poses have `step`'s derivatives. They are chained in float32; on a path of kilometres, chain
    `info.steps.motion` in float64.

    Args:
      points: of the scans, each in its sensor frame.
      valid: which of them count.
      voxel_size: of the local map's planes; by default `voxel_size_for` these scans.
      normals: as for `step`. By default they are `normals.voxel_normals`, and count as constant.
      phases: as for `step`.
      weights: as for `step`.
      intervals: the time from the last scan to each; by default 1.
      capacity: as for `init`.
      settings: as for `step`.
    """
    check_shapes(
        points=(points, "s n 3"),
        valid=(valid, "s n"),
        normals=(normals, "s n 3"),
        phases=(phases, "s n"),
        weights=(weights, "s n"),
        intervals=(intervals, "s"),
    )
    if not (count := len(points)):
        raise InputError("points", "has no scan")
    size = jax.lax.stop_gradient(
        voxel_size_for(points, valid) if voxel_size is None else voxel_size
    )
    intervals = jnp.ones(count) if intervals is None else jnp.asarray(intervals, float)
    scans: Any = jax.tree.map(jnp.asarray, (points, normals, valid, phases, weights))

    # Blocks as long as the opening, the first of them once more for each pass: `step` is compiled once.
    length, passes = min(count, startup.OPENING), startup.passes(count, phases is not None)
    blocks = np.arange(-(-count // length) * length, dtype=np.int32).reshape(-1, length)
    blocks = np.vstack([*blocks[:1]] * passes + [blocks])

    def track_block(carry: tuple[State, FirstMotion], block: Any) -> tuple[Any, Info]:
        (state, first), (number, rows) = carry, block
        fresh = init(size, capacity=capacity)
        seeded = choose(number > 0, filters.seeded(fresh.filters, first.sweep), fresh.filters)
        state = choose(number <= passes, fresh._replace(filters=seeded), state)

        def track_scan(state: State, row: Array) -> tuple[State, Info]:
            scan = _scan_at(scans, row, size, is_rigid=number == 0)
            state = state._replace(motion=startup.moving(state.motion, state.scans, first))
            options: dict[str, Any] = {
                "phases": scan.phases,
                "weights": scan.weights,
                "interval": intervals[row],
            }
            return step(state, scan.points, scan.normals, scan.valid, settings=settings, **options)

        state, steps = jax.lax.scan(track_scan, state, rows)
        if passes:
            first = choose(
                number < passes, startup.first_motion(first, steps, intervals[rows]), first
            )
        return (state, first), steps

    start = init(size, capacity=capacity), startup.unknown()
    _, steps = jax.lax.scan(track_block, start, (np.arange(len(blocks), dtype=np.int32), blocks))
    steps = jax.tree.map(lambda part: part[passes:].reshape(-1, *part.shape[2:])[:count], steps)
    later = jax.tree.map(lambda part: jax.lax.stop_gradient(part[1:]), steps)
    doubtful = jax.lax.scan(verdict.judge, verdict.History(), later)[1]
    return _chained(steps.motion), RunInfo(doubtful=jnp.pad(doubtful, (1, 0)), steps=steps)


def voxel_size_for(points: Float[Array, "s n 3"], valid: Bool[Array, "s n"]) -> Float[Array, ""]:
    """The default of `jaxlidar map`: from 0.2 to 1 m, by the ranges of the first five scans."""
    check_shapes(points=(points, "s n 3"), valid=(valid, "s n"))
    ranges = safe_norm(jnp.asarray(points)[:SIZING_SCANS])
    ranges = jnp.where(valid[:SIZING_SCANS] & (ranges > 0), ranges, jnp.nan)
    reach = jnp.nanmedian(jnp.nanquantile(ranges, REACH_QUANTILE, axis=1))
    return voxel_size_at(jnp.nan_to_num(reach))


def voxel_size_at(reach: Any) -> Any:
    """For scans of that reach, as a NumPy or JAX number."""
    return (_VOXEL_SHARE * reach).clip(*_VOXEL_LIMITS).round(2)


def _scan_at(scans: Any, row: Array, size: float | Array, is_rigid: Array) -> Scan:
    """A row past the last has no valid point."""
    points, normals, valid, phases, weights = jax.tree.map(lambda part: part[row], scans)
    valid &= row < len(scans[0])
    if normals is None:
        normals = voxel_normals(jax.lax.stop_gradient(points), valid, size / 2).normals
    return Scan(points, normals, valid, None if phases is None else phases * ~is_rigid, weights)


def _chained(motions: Float[Array, "s 4 4"]) -> Float[Array, "s 4 4"]:
    def chain(pose: Array, motion: Array) -> tuple[Array, Array]:
        return (pose := poses.orthonormalize(poses.compose(pose, motion))), pose

    return jax.lax.scan(chain, jnp.eye(4), motions)[1]
