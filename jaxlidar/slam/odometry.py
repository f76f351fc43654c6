"""Scan-to-map odometry on voxels that average the scans' normals (normals paper, section IV-A)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxlidar.errors import InputError
from jaxlidar.geometry import poses, voxel_map
from jaxlidar.geometry.registration import no_result
from jaxlidar.geometry.voxel_map import LEVELS, VoxelMap
from jaxlidar.slam import surfels
from jaxlidar.slam.deskewing import deskew
from jaxlidar.slam.surfels import Surfels
from jaxlidar.slam.tracking import Track, track

_SURFELS = 4096  # most that one scan adds to the finest level
_COARSE_SURFELS = (1024, 512)  # and to each coarser one
_FEWEST_SURFELS = 50
_LOST_OVERLAP = 0.4  # of the usual
_BENT = 0.05  # voxels by which a wrong velocity may bend a scan
_PATIENCE = 3  # lost scans in a row after which the map starts again from the prediction
_UNKNOWN = 2.0  # a usual overlap that no scan reaches, so that the next one is searched for


class State(NamedTuple):
    """The odometry between two scans. Its size never changes.

    Attributes:
      voxels: the local map. When it fills up, what was seen longest ago is forgotten.
      seen: for each of its rows, the last scan that touched it.
      pose: of the last scan, in the map's float coordinates, whose zero follows the sensor.
      velocity: previous_from_current of the last scan.
      usual_overlap: a running mean of `Info.overlap`.
      pinned: the last scan left no direction open.
      misses: lost scans in a row.
      scans: how many there have been.
    """

    voxels: VoxelMap
    seen: Int[Array, " capacity"]
    pose: Float[Array, "4 4"]
    velocity: Float[Array, "4 4"]
    usual_overlap: Float[Array, ""]
    pinned: Bool[Array, ""]
    misses: Int[Array, ""]
    scans: Int[Array, ""]


class Info(NamedTuple):
    """What one step found. Chain the motions in float64 for poses that keep their precision.

    Attributes:
      motion: previous_from_current.
      usable: the scan had enough points. If not, its motion is the prediction.
      lost: it did not fit the map; its motion is the prediction.
      registered: its motion comes from the map. The first scan is neither this nor lost.
      converged: the finest ICP settled.
      searched: the prediction was not enough, and other guesses were tried.
      overlap: the share of the scan that fits the map.
      rms: of that share's residuals, in metres.
      unconstrained: how many directions the scene left open, or nearly. The prediction stands along
        the open ones.
    """

    motion: Float[Array, "4 4"]
    usable: Bool[Array, ""]
    lost: Bool[Array, ""]
    registered: Bool[Array, ""]
    converged: Bool[Array, ""]
    searched: Bool[Array, ""]
    overlap: Float[Array, ""]
    rms: Float[Array, ""]
    unconstrained: Int[Array, ""]


def init(voxel_size: float | Array, *, capacity: int = 1 << 16) -> State:
    """The state before the first scan, with room for `capacity` voxels of all levels."""
    if capacity < 3 * (_SURFELS + sum(_COARSE_SURFELS)):
        raise InputError("capacity", f"must hold three scans' voxels, which {capacity} cannot")
    voxels, seen = voxel_map.empty(capacity, voxel_size), jnp.zeros(capacity, jnp.int32)
    history = jnp.float32(_UNKNOWN), jnp.array(True), jnp.int32(0), jnp.int32(0)
    return State(voxels, seen, jnp.eye(4), jnp.eye(4), *history)


def step(
    state: State,
    points: Float[Array, "*n 3"],
    normals: Float[Array, "*n 3"],
    valid: Bool[Array, "*n"],
    guess: Float[Array, "4 4"] | None = None,
    phases: Float[Array, "*n"] | None = None,
) -> tuple[State, Info]:
    """Registers one scan, given in the sensor frame, and adds it to the map.

    A valid point with a zero normal counts as rough: it pulls towards a voxel's mean, weakly.
    `guess` is previous_from_current from another source; by default the last motion is repeated.
    With `phases`, as `deskew` takes them, the pose is that of phase zero.
    """
    points, normals, valid = points.reshape(-1, 3), normals.reshape(-1, 3), valid.ravel()
    phases = jnp.zeros(len(points)) if phases is None else jnp.where(valid, phases.ravel(), 0.0)
    guess = state.velocity if guess is None else guess
    predicted = poses.compose(state.pose, guess)
    scan, found = _register(state, points, normals, valid, phases, guess)
    usable = scan.count > 0
    known = state.usual_overlap < _UNKNOWN
    tried = usable & (state.voxels.needed > 0)
    lost = tried & (found.overlap < _LOST_OVERLAP * jnp.where(known, state.usual_overlap, 0.2))
    registered = tried & ~lost
    pose = poses.orthonormalize(jnp.where(registered, found.result.pose, predicted))
    motion = poses.compose(poses.invert(state.pose), pose)

    misses = jnp.where(registered, 0, state.misses + lost)
    restart = misses >= _PATIENCE
    usual = jnp.where(known, 0.7 * state.usual_overlap + 0.3 * found.overlap, found.overlap)
    usual = jnp.where(restart, _UNKNOWN, jnp.where(registered, usual, state.usual_overlap))
    result = found.result
    open_ = jnp.sum(result.unconstrained, dtype=jnp.int32) * registered
    history = usual, open_ == 0, misses * ~restart, state.scans + 1
    state = State(state.voxels, state.seen, pose, motion, *history)
    state = _make_room(state, restart)
    state = _integrate(state, scan._replace(count=scan.count * (~lost | restart)))

    verdict = usable, lost, registered, result.converged, found.searched
    return _follow_sensor(state), Info(motion, *verdict, found.overlap, result.rms, open_)


def _register(
    state: State, points: Array, normals: Array, valid: Array, phases: Array, guess: Array
) -> tuple[Surfels, Track]:
    """Deskews by the guess and tracks; then again by the motion found, while that differs enough."""
    size, reach = state.voxels.voxel_size, jnp.max(jnp.abs(phases))

    def attempt(carry: tuple) -> tuple:
        _, before, motion, _, tries = carry
        scan = surfels.from_scan(
            *deskew(points, normals, phases, motion), valid, size / 2, _SURFELS
        )
        scan = scan._replace(count=scan.count * (scan.count >= _FEWEST_SURFELS))
        usual = jnp.where(
            tries > 0, jnp.minimum(state.usual_overlap, before.overlap), state.usual_overlap
        )
        predicted = poses.compose(state.pose, motion)
        found = track(state.voxels, scan, predicted, state.pose, usual, state.pinned)
        better = poses.compose(poses.invert(state.pose), found.result.pose)
        change = better - motion
        bent = reach * (
            jnp.linalg.norm(change[:3, 3]) + 15 * size * jnp.linalg.norm(change[:3, :3])
        )
        found = found._replace(searched=found.searched | before.searched)
        return scan, found, better, (bent > _BENT * size) & (tries < 2), tries + 1

    nothing = Surfels(jnp.zeros((_SURFELS, 3)), jnp.zeros((_SURFELS, 3)), jnp.int32(0))
    start = (
        nothing,
        Track(no_result(guess), jnp.zeros(()), jnp.array(False)),
        guess,
        jnp.array(True),
        jnp.int32(0),
    )
    scan, found, *_ = jax.lax.while_loop(lambda carry: carry[3], attempt, start)
    return scan, found


def _integrate(state: State, scan: Surfels) -> State:
    """Adds a registered scan to every level at once."""
    levels = [scan, *(surfels.thinned(scan, most) for most in _COARSE_SURFELS)]
    voxels, rows = voxel_map.add(
        state.voxels,
        poses.transform(state.pose, jnp.concatenate([part.points for part in levels])),
        jnp.concatenate([part.valid for part in levels]),
        poses.rotate(state.pose, jnp.concatenate([part.normals for part in levels])),
        level=jnp.concatenate([jnp.full(len(part.points), k) for k, part in enumerate(levels)]),
    )
    return state._replace(voxels=voxels, seen=state.seen.at[rows].set(state.scans, mode="drop"))


def _make_room(state: State, restart: Array) -> State:
    """Forgets the older half of the map if the next scan might not fit, or all on a restart."""
    capacity = len(state.seen)

    def forget(carry: tuple[State, Array]) -> tuple[State, Array]:
        state = carry[0]
        ages = 2 ** (jnp.arange(64) / 3)
        young = jnp.sum(state.scans - state.seen <= ages[:, None], axis=1)
        oldest = jnp.max(jnp.where(young <= capacity * 2 // 3, ages, 0))
        voxels, rows = voxel_map.retain(
            state.voxels, (state.scans - state.seen <= oldest) & ~restart
        )
        seen = jnp.zeros_like(state.seen).at[rows].set(state.seen, mode="drop")
        return state._replace(voxels=voxels, seen=seen), jnp.array(False)

    full = state.voxels.needed + _SURFELS + sum(_COARSE_SURFELS) > capacity
    # A loop of at most one turn updates the map in place, where lax.cond would copy it every scan.
    return jax.lax.while_loop(lambda carry: carry[1], forget, (state, full | restart))[0]


def _follow_sensor(state: State) -> State:
    """Moves the zero of the float coordinates to the sensor, by whole coarse voxels."""
    size = voxel_map.level_size(state.voxels, LEVELS - 1)
    cells = jnp.round(state.pose[:3, 3] / size)
    voxels = state.voxels._replace(origin=state.voxels.origin + cells.astype(jnp.int32))
    return state._replace(voxels=voxels, pose=state.pose.at[:3, 3].add(-cells * size))
