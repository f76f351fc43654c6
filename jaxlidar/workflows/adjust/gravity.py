"""Gravity along the path as a term: from an IMU, or else from walls and ground (Avidar et al., II-B)."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlidar.adjust import (
    Problem,
    Term,
    gravity_direction,
    make_problem,
    make_term,
    solve,
    with_patches,
)
from jaxlidar.adjust.normal_equations import NormalEquations
from jaxlidar.adjust.patches import first_points, fit_planes
from jaxlidar.adjust.sensor import in_world
from jaxlidar.adjust.threads import serial_blas
from jaxlidar.host_poses import levelling, rotation_vectors, travelled
from jaxlidar.urban.gravity import ground_aided_gravity
from jaxlidar.workflows.adjust.observations import Observations

_STRETCH = 50.0  # voxels of path that give one measurement
_POINTS_A_SCAN, _LEAST_POINTS = 300, 150_000
# Of the patches, in voxels. Where walls are few, one grid's cuts move the result by half a degree.
_SIDES, _POINTS_ON_ALL_GRIDS = (3, 5, 3, 4, 3, 6), 700_000
_IMU_TILT = np.radians(0.2)  # the error of an IMU's own estimate over a stretch
_WALL_TILT = np.radians(0.3)  # by which all walls of a stretch may lean together
_GROUND_SLOPE = np.radians(2.0)  # the usual one of a whole recording
_MOUNT_TILT, _DRIFT = np.radians(45), np.radians(15)  # from the first guess, and from the second
_UPRIGHT, _NEARLY = np.radians(2.0), np.radians(8.0)
_FEWEST_PATCHES = 8
# Of a patch's normal: radians, and its thickness over its width. Hedges and parked cars so count for little.
_LEAST_ERROR, _ERROR_A_ROUGHNESS = np.radians(0.5), 0.15
_LEAST_TURN = np.radians(60)  # of the whole path, to show the axis that the carrier turns about
_OUTDOORS = 0.3  # mean upward part of the normals, above which there is a ground and no ceiling
_KERNEL = 3.0


class Gravity(NamedTuple):
    """Its measurements, a prior (mean, standard deviation) on `down`, and what they rest on."""

    term: Term
    prior: tuple[np.ndarray, float]
    source: str

    def applied(self, problem: Problem) -> Problem:
        """The problem with this term."""
        return dataclasses.replace(
            problem,
            shared=problem.shared | {"down": self.prior[0]},
            priors=problem.priors | {"down": self.prior},
            terms=(*problem.terms, self.term),
        )

    def direction(self, poses: np.ndarray) -> tuple[np.ndarray, float]:
        """The unit vector that points down with these poses held, and its standard deviation."""
        held = dataclasses.replace(make_problem(poses), groups=np.full(len(poses), -1))
        solved = solve(self.applied(held))
        equations, down = NormalEquations(solved), _unit(solved.shared["down"])
        covariance = equations.responses("down")[equations.layout.shared["down"]]
        return down, float(np.sqrt(max(np.trace(covariance) - down @ covariance @ down, 0) / 2))


def as_vertical(found: Gravity | None, poses: np.ndarray, frames: np.ndarray) -> Term:
    """The term for a level world, where `down` has a prior of its own. The old one becomes a measurement.

    Each stretch also keeps loosely to the main one's usual attitude, or with no gravity to z up.
    """
    numbers, counts = np.unique(frames, return_counts=True)
    stretches = [np.flatnonzero(frames == number) for number in numbers]
    main, scans = stretches[np.argmax(counts)], np.array([own[len(own) // 2] for own in stretches])
    down = found.direction(poses)[0] if found else -_unit(poses[main, :3, 2].mean(axis=0))
    downs = np.array([poses[own, :3, :3].mean(axis=0) for own in stretches])
    downs = _unit(downs @ (down @ poses[main, :3, :3].mean(axis=0)))
    sigmas = np.full(len(scans), _NEARLY)
    downs[np.argmax(counts)] = down
    if found:
        downs[np.argmax(counts)], sigmas[np.argmax(counts)] = found.prior
    usual = _term(poses, scans, downs, sigmas[:, None, None] ** 2 * np.eye(3))
    return jax.tree.map(lambda *own: np.concatenate(own), usual, found.term) if found else usual


def from_imu(poses: np.ndarray, rows: np.ndarray, gravity: np.ndarray, size: float) -> Gravity:
    """From the inertial filter's `gravity` at the scans in `rows`, in their sensor frames."""
    world = _unit(np.einsum("nij,nj->ni", poses[rows, :3, :3], gravity))
    stretches = np.split(
        np.arange(len(rows)), 1 + np.flatnonzero(np.diff(_stretches(poses, size)[rows]))
    )
    settled = [own[len(own) // 2 :] for own in stretches]  # the filter needs a while
    downs = _unit(np.array([np.median(world[own], axis=0) for own in settled]))
    scans = rows[[own[len(own) // 2] for own in settled]]
    term = _term(poses, scans, downs, np.tile(_IMU_TILT**2 * np.eye(3), (len(scans), 1, 1)))
    return Gravity(term, (_unit(downs.mean(axis=0)), 1.0), "imu")


@serial_blas()
def from_surfaces(problem: Problem, observations: Observations) -> Gravity | None:
    """Walls decide where they can, and the ground, which may slope, fills in. None if neither is seen."""
    normals, sigmas, scans, grids = _patch_normals(problem, observations)
    is_main = observations.frames[scans] == np.argmax(np.bincount(observations.frames))
    if is_main.sum() < _FEWEST_PATCHES * grids:
        return None
    down = _guess(problem.poses, normals[is_main])
    for tilt in (_MOUNT_TILT, _DRIFT):
        down = _refined(normals[is_main], sigmas[is_main], down, tilt)

    stretches = _stretches(problem.poses, observations.voxel_size) * len(problem.poses)
    stretches += observations.frames
    order, found = np.argsort(stretches[scans], kind="stable"), []
    for own in np.split(order, 1 + np.flatnonzero(np.diff(stretches[scans][order]))):
        near = _refined(normals[own], sigmas[own], down, _DRIFT)
        seen, information = _by_walls(normals[own], sigmas[own], near, grids)
        if information.any():
            covariance = np.linalg.inv(information + np.eye(3)) + _WALL_TILT**2 * np.eye(3)
            found.append((np.sort(scans[own])[len(own) // 2], seen, covariance))
    whole = sum((np.linalg.inv(covariance) for _, _, covariance in found), np.zeros((3, 3)))
    across = levelling(down)[:2, :3]
    has_walls = np.linalg.eigvalsh(across @ whole @ across.T)[0] > (2 * _WALL_TILT) ** -2
    level = np.abs(normals[is_main] @ down)
    flat = np.sum(level > np.cos(_NEARLY))  # of scattered normals, a quarter of the next count
    if not has_walls and flat < max(
        _FEWEST_PATCHES * grids, 0.6 * np.sum(level > np.cos(2 * _NEARLY))
    ):
        return None
    empty = np.zeros(0, int), np.zeros((0, 3)), np.zeros((0, 3, 3))
    term = _term(problem.poses, *(map(np.array, zip(*found, strict=True)) if found else empty))
    return Gravity(term, (down, _GROUND_SLOPE), "walls" if has_walls else "ground")


def _term(poses: np.ndarray, scans: np.ndarray, downs: np.ndarray, covariances: np.ndarray) -> Term:
    """From directions and covariances in the world's axes."""
    turns = poses[scans, :3, :3]
    measured, own = np.einsum("nji,nj->ni", turns, downs), turns.mT @ covariances @ turns
    options = {"kernel": _KERNEL, "reach": _DRIFT / _WALL_TILT}
    return make_term(gravity_direction, scans, measured, own, **options, shared=("down",))


def _stretches(poses: np.ndarray, size: float) -> np.ndarray:
    along = travelled(poses)
    count = max(round(along[-1] / (_STRETCH * size)), 1)
    return (along / (along[-1] + 1e-6) * count).astype(int)


def _patch_normals(problem: Problem, observations: Observations) -> tuple[Any, ...]:
    """(P, 3) facing the sensor, their errors, a scan that saw each, and how many grids they are from.

    A patch holds one stretch only, and so no drift.
    """
    sample = observations.thinned(max(_POINTS_A_SCAN * len(problem.poses), _LEAST_POINTS))
    size = observations.voxel_size
    apart = _stretches(problem.poses, size) * len(problem.poses) + observations.frames
    frames = np.unique(apart, return_inverse=True)[1]
    normals, sigmas, scans = [np.zeros((0, 3))], [np.zeros(0)], [np.zeros(0, int)]
    sides = _SIDES[: max(_POINTS_ON_ALL_GRIDS // (len(sample.scans) + 1), 1)]
    grids = (with_patches(problem, sample, side * size, frames, k) for k, side in enumerate(sides))
    for patches in (patches for grid in grids for patches in grid.patches):
        world = np.array(in_world(patches, problem.poses, problem.velocities, problem.shared))
        own, firsts = (
            fit_planes(world, patches.owners, patches.weights),
            first_points(patches.owners),
        )
        scans.append(patches.scans[firsts])
        sigmas.append(
            _LEAST_ERROR + _ERROR_A_ROUGHNESS * np.sqrt(own.variances[0] / own.variances[1])
        )
        back = problem.poses[scans[-1], :3, 3].T - world[:, firsts]
        normals.append((own.axes[0] * np.sign(np.sum(own.axes[0] * back, axis=0))).T)
    return np.concatenate(normals), np.concatenate(sigmas), np.concatenate(scans), len(sides)


def _guess(poses: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Down by the sensor's z axis, unless the carrier turns about another, or the ground is above it."""
    up = _unit(poses[:, :3, 2].mean(axis=0) + 1e-3 * poses[0, :3, 2])
    some = poses[:: len(poses) // 50 + 1, :3, :3]
    turns = rotation_vectors(some @ some[0].T)
    strengths, axes = np.linalg.eigh(turns.T @ turns)
    if np.ptp(turns @ axes[:, 2]) > _LEAST_TURN and strengths[2] > 10 * strengths[1]:
        up = axes[:, 2] if axes[:, 2] @ poses[0, :3, 2] >= 0 else -axes[:, 2]
    return up if np.mean(normals @ up) < -_OUTDOORS else -up


def _refined(normals: np.ndarray, sigmas: np.ndarray, down: np.ndarray, tilt: float) -> np.ndarray:
    """By the ground and the flatter half of the walls, from a guess that is within `tilt`."""
    turn, is_ground = levelling(down)[:3, :3], np.abs(normals @ down) > np.sqrt(0.5)
    is_used = is_ground | (sigmas <= np.median(np.append(sigmas[~is_ground], 1.0)))
    return turn.T @ ground_aided_gravity(normals[is_used] @ turn.T, tilt)


def _by_walls(
    normals: np.ndarray, sigmas: np.ndarray, near: np.ndarray, grids: int
) -> tuple[np.ndarray, np.ndarray]:
    """The direction that walls are parallel to, and the information on it; none if they are too few."""
    down = near
    for width in (6, 4, 3, 2, 2):  # Geman-McClure, in standard deviations
        leans = normals @ down
        weights = (np.abs(leans) < _NEARLY) / (sigmas * (1 + (leans / width / sigmas) ** 2)) ** 2
        strengths, axes = np.linalg.eigh(normals.T * weights @ normals)
        # The noise of parallel walls' normals would pass for a second direction.
        strengths = np.maximum(strengths - 0.01 * weights.sum() - grids * weights.max(), 0)
        information = axes * strengths @ axes.T / grids
        prior = (np.eye(3) - np.outer(near, near)) / _GROUND_SLOPE**2
        down = np.linalg.eigh(information + prior)[1][:, 0]
        down *= np.sign(down @ near)
    leans = np.abs(normals @ down)
    # Of scattered normals, a quarter of the nearly upright ones are upright.
    is_peaked = np.sum(sigmas[leans < _UPRIGHT] ** -2) > 0.5 * np.sum(sigmas[leans < _NEARLY] ** -2)
    return down, information * (is_peaked and np.sum(leans < _UPRIGHT) >= _FEWEST_PATCHES * grids)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
