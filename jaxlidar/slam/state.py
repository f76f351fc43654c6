"""What the odometry keeps between scans, and what it says of each."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxlidar.errors import InputError
from jaxlidar.geometry.voxel_map import VoxelMap
from jaxlidar.slam import free_space, local_map, motion, reduction
from jaxlidar.slam.continuous import filters
from jaxlidar.slam.continuous.deskewing import SweepMotion
from jaxlidar.slam.continuous.filters import Filters
from jaxlidar.slam.continuous.inertial import ImuState
from jaxlidar.slam.motion import Motion
from jaxlidar.slam.pyramid import Pyramid
from jaxlidar.slam.reduction import SURFELS, Sizes


class State(NamedTuple):
    """The odometry between two scans. Its size never changes.

    Attributes:
      voxels: the local map's planes. When they fill up, what was seen longest ago is forgotten.
      seen: for each of their rows, the last scan that touched it.
      pose: of the last scan, in the map's float coordinates, whose zero follows the sensor.
      velocity: previous_from_current of the last scan.
      usual_overlap: a running mean of `Info.overlap`; zero until a scan has been registered.
      pinned: the last scan was not registered with a degenerate direction.
      misses: lost scans in a row.
      scans: how many there have been.
      pyramid: the local map's distributions.
      motion: the motion model.
      sizes: of voxels, which follow the scene.
      usual_score: a running mean of `Info.score`.
      free: the space that the last mapped scan saw through.
      free_pose: that scan's pose.
      filters: the models of the motion within a sweep.
    """

    voxels: VoxelMap
    seen: Int[Array, " capacity"]
    pose: Float[Array, "4 4"]
    velocity: Float[Array, "4 4"]
    usual_overlap: Float[Array, ""]
    pinned: Bool[Array, ""]
    misses: Int[Array, ""]
    scans: Int[Array, ""]
    pyramid: Pyramid
    motion: Motion
    sizes: Sizes
    usual_score: Float[Array, ""]
    free: Float[Array, " pixels"]
    free_pose: Float[Array, "4 4"]
    filters: Filters


class Info(NamedTuple):
    """What one step found. Chain the motions in float64 for poses that keep their precision.

    Attributes:
      motion: previous_from_current.
      usable: the scan had enough points. If not, its motion is the prediction.
      lost: it did not fit the map; its motion is the prediction.
      registered: its motion comes from the map. The first scan is neither this nor lost.
      converged: the finest level settled.
      searched: the prediction was not enough, and other hypotheses were tried.
      overlap: the share of the scan that fits the map.
      rms: of that share's residuals, in metres.
      unconstrained: how many directions are degenerate; the motion prior holds along them.
      covariance: of the motion's twist, in the sensor's frame.
      score: the log determinant of the normalised information on position.
      score_drop: by how much that is below the usual.
      margin: by how much the pose beat the best other one, in the score's units.
      conflict: the share of the scan that lies where the last mapped scan saw through.
      surprise: the motion's squared Mahalanobis distance from its prior, for each degree of freedom.
      restarted: the local map was emptied, and starts again with this scan.
      sweep: the position and rotation vector within the scan; row k multiplies phase ** (k + 1).
      by_imu: the IMU gave the motion prior.
      width: of the voxels that the scan was matched on, in metres.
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
    covariance: Float[Array, "6 6"]
    score: Float[Array, ""]
    score_drop: Float[Array, ""]
    margin: Float[Array, ""]
    conflict: Float[Array, ""]
    surprise: Float[Array, ""]
    restarted: Bool[Array, ""]
    sweep: SweepMotion
    by_imu: Bool[Array, ""]
    width: Float[Array, ""]


def init(
    voxel_size: float | Array, *, capacity: int = 1 << 16, imu: ImuState | None = None
) -> State:
    """The state before the first scan, with room for `capacity` planes of `voxel_size`.

    `imu` is a guess at the IMU's state at that scan, if there is one.
    """
    if capacity < 3 * SURFELS:
        raise InputError("capacity", f"must hold three scans' voxels, which {capacity} cannot")
    mapped = local_map.empty(capacity, voxel_size)
    return State(  # no two fields share an array, or the state could not be donated
        voxels=mapped.planes,
        seen=mapped.seen,
        pose=jnp.eye(4),
        velocity=jnp.eye(4),
        usual_overlap=jnp.zeros(()),
        pinned=jnp.array(True),
        misses=jnp.int32(0),
        scans=jnp.int32(0),
        pyramid=mapped.pyramid,
        motion=motion.init(),
        sizes=reduction.unsized(),
        usual_score=jnp.zeros(()),
        free=jnp.zeros(6 * free_space.SIDE**2),
        free_pose=jnp.eye(4),
        filters=filters.init(imu),
    )
