"""Makes the sparse terms that tie scans to each other and to the world."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaxlidar.adjust import Problem, Term, absolute_pose, make_term, relative_pose
from jaxlidar.adjust.solver import believed
from jaxlidar.adjust.terms import pose_covariances
from jaxlidar.host_poses import motions, travelled
from jaxlidar.workflows.slam.breaks import Break

LEVER = 30  # voxels at which a turn is weighed against a shift

_KERNEL = 4.0  # standard deviations
_BROKEN = 100.0  # voxels by which a break may be off
_SKEW_ERROR = 0.2  # of the motion in a sweep; without it, the steps keep a car's corners smeared
# Of a step between given poses, in voxels and as a share of it: if they are rough, and if they only drift.
_ROUGH_STEP, _DRIFTING_STEP = (0.2, 0.05), (0.01, 0.025)


def given_covariances(poses: np.ndarray, voxel_size: float, is_rough: bool) -> np.ndarray:
    """(N - 1, 6, 6) of the steps between poses that came with none."""
    least, share = _ROUGH_STEP if is_rough else _DRIFTING_STEP
    return pose_covariances(
        least * voxel_size + share * np.diff(travelled(poses)), LEVER * voxel_size
    )


def steps(
    poses: np.ndarray,
    voxel_size: float,
    covariances: np.ndarray | None = None,
    breaks: Sequence[Break] = (),
    slides: Sequence[Break] = (),
    skews: np.ndarray | None = None,
) -> Term:
    """From each scan to the next, with (N - 1, 6, 6) covariances; by default those of rough poses.

    A break may be off by anything, and one of the `slides` by its length. `skews` are the (N, 6) twists
    within the sweeps, if the odometry took the scans for rigid.
    """
    along, lever = travelled(poses), LEVER * voxel_size
    if covariances is None:
        covariances = given_covariances(poses, voxel_size, is_rough=True)
    covariances = (covariances + covariances.mT) / 2
    covariances += 1e-6 * covariances * np.eye(6) + 1e-14 * np.eye(6)  # float32's rounding
    if skews is not None:
        sizes = np.linalg.norm(skews[1:] * np.repeat([1, lever], 3), axis=1)
        covariances += pose_covariances(_SKEW_ERROR * sizes, lever)
    for first, last in breaks:
        is_slide = (first, last) in slides
        sigma = along[last] - along[first] if is_slide else _BROKEN * voxel_size
        covariances[first:last] += pose_covariances(sigma, lever) / (last - first)
    rows = np.arange(len(poses))
    measured = motions(poses)
    return make_term(relative_pose, np.column_stack([rows[:-1], rows[1:]]), measured, covariances)


def measured_poses(
    scans: np.ndarray, poses: np.ndarray, sigmas: np.ndarray, reach: np.ndarray, voxel_size: float
) -> Term:
    """Loops or links between (K, 2) scans, or placements of (K,) scans in the world.

    Each is ignored unless it comes within about four of its `sigmas`, but may pull from `reach` metres
    away at first.
    """
    return make_term(
        relative_pose if scans.ndim == 2 else absolute_pose,
        scans,
        poses,
        pose_covariances(sigmas, LEVER * voxel_size),
        kernel=_KERNEL,
        reach=reach / sigmas,
    )


def confirmed(problem: Problem, term: Term) -> Term:
    """The measurements that the solved problem bears out. Their kernels then stay at their reach."""
    kept = term.some(np.flatnonzero(believed(problem, term)))
    return dataclasses.replace(kept, kernel=np.maximum(kept.kernel, kept.reach))


def frames(
    count: int, breaks: Sequence[Break], ties: Sequence[Term], placed: Sequence[int] = ()
) -> np.ndarray:
    """A number for each scan: the same for those that sound steps, `ties` or being `placed` connect."""
    is_sound = np.ones(count - 1, bool)
    for first, last in breaks:
        is_sound[first:last] = False
    pairs = [np.flatnonzero(is_sound)[:, None] + (0, 1)]
    for scans in (*(term.scans for term in ties), np.array(placed, int)[:, None]):
        missing = 2 - scans.shape[1]  # the world is the last node
        pairs.append(np.pad(scans, ((0, 0), (0, missing)), constant_values=count))
    ends = np.concatenate(pairs).T.astype(np.int32)
    graph = sparse.coo_array((np.ones(ends.shape[1]), ends), (count + 1, count + 1))
    return connected_components(graph, directed=False)[1][:count].astype(np.int64)
