"""The adjustment of a calibration's key scans, with the sensor's model among its unknowns."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from jaxlidar.adjust import Problem, Sample, gravity_direction, make_term, with_patches
from jaxlidar.adjust.normal_equations import NormalEquations
from jaxlidar.adjust.patches import fit_planes, grid_shift
from jaxlidar.adjust.problem import PlanarPatches
from jaxlidar.adjust.sensor import DEVIATIONS, in_world, per_point
from jaxlidar.adjust.solver import stepped
from jaxlidar.adjust.threads import each
from jaxlidar.depth.beams import between_cones
from jaxlidar.depth.cones import find_cones
from jaxlidar.runtime.kernels import kernel, to_device
from jaxlidar.runtime.padding import padded
from jaxlidar.workflows.adjust.gravity import Gravity
from jaxlidar.workflows.depth.pose_solver import problem_of
from jaxlidar.workflows.depth.scans import CalibrationScans
from jaxlidar.workflows.depth.unknowns import Rays, Unknowns, moves

_POINTS = 150_000
_CONE_POINTS, _PROBES = 16384, 4096
_MOST_ROUNDS = 8
# Robust weights and flat patches favour the present values, so a step goes about two thirds of the way.
_OVERSTEP = 1.35
_SETTLED, _LEAST_STEP = 0.1, 5e-4  # a share of how far the model moves points, and metres RMS
_BEND = np.radians(0.1)  # of a scan's roll and pitch, on a path whose shape is held
_SWEEP_ERROR = 0.05  # of the motion that the scans were deskewed by
_MARGIN = 3.5  # of the usual residual, which is less than the noise along a ray

_between_cones = kernel(between_cones)


class KeyProblem:
    """Holds the key scans' points, and the poses and weights as they improve.

    Attributes:
      problem: with the patches of the last `cut`.
      frames: scans share patches only if they have the same number here.
      mode: of the pose corrections.
      unknowns: what its `model` means.
      resolved: each of their cones is one beam.
      sample: the points, deskewed and not corrected.
      rays: the same as they were measured, with their own normals' angles, or zero.
      inputs: (2, n) their intensities and times.
      probes: some of those that have a normal.
      metrics: as `Unknowns.metrics`, at the probes.
      feet: for each block of patches, where the rays meet them.
      noise: the usual distance of a point from its patch.
    """

    def __init__(self, scans: CalibrationScans, size: float, mode: str, curves: list[str]) -> None:
        self._size, self.frames, self.mode = size, scans.segments, mode
        measured, points, normals, phases, inputs, owners = _some_points(scans)
        self.sample, self.inputs = Sample(points.T, normals.T, phases, owners), inputs.T
        cones, self.resolved = find_cones(measured[:: len(measured) // _CONE_POINTS + 1])
        lower, share = jax.device_get(_between_cones(*to_device((cones, padded(measured)[0]))))
        cosines = np.abs(np.sum(points * normals, axis=1)) / np.linalg.norm(points, axis=1)
        angles = np.arccos(cosines.clip(0, 1)) * normals.any(axis=1)
        self.rays = Rays(measured.T, angles, (lower + share)[: len(points)])
        rows = np.flatnonzero(angles) if angles.any() else np.arange(len(angles))
        self.probes = Rays._make(a[..., rows[:: len(rows) // _PROBES + 1]] for a in self.rays)
        self.unknowns = Unknowns(cones, curves)
        self.metrics = self.unknowns.metrics(self.probes)

        problem = problem_of(scans, size, mode)
        shared = problem.shared | {"model": np.zeros(len(self.unknowns.sigmas))}
        priors = problem.priors | {"model": (0.0, self.unknowns.sigmas)}
        if phases.any():  # what is left of the skew must not pass for a bias
            priors |= dict.fromkeys(("share", *DEVIATIONS), (0.0, np.array(_SWEEP_ERROR)))
        velocities = scans.processes.joined(
            lambda: [np.array([_twist(scans, scan) for scan in scans.own]).reshape(-1, 6)]
        )[0]
        self.problem = dataclasses.replace(
            problem, shared=shared, priors=priors, velocities=velocities
        )
        self.feet, self.noise = list[Rays](), 0.0

    @property
    def weights(self) -> np.ndarray:
        """The present ones."""
        return self.problem.shared["model"]

    def moved(self, weights: np.ndarray) -> float:
        """How far weights move points, in metres RMS."""
        return float(np.sqrt(max(weights @ np.add(*self.metrics) @ weights, 0)))

    def hold_shape(self) -> None:
        """Keeps roll and pitch near their present values, so that no model can bend the path."""
        poses = self.problem.poses
        down, covariances = -poses[0, :3, 2], np.tile(_BEND**2 * np.eye(3), (len(poses), 1, 1))
        scans, measured = np.arange(len(poses)), down @ poses[:, :3, :3]
        term = make_term(gravity_direction, scans, measured, covariances, shared=("down",))
        self.problem = Gravity(term=term, prior=(down, 1.0), source="").applied(self.problem)

    def converge(
        self, columns: np.ndarray, start: np.ndarray, progress: Callable[[], object]
    ) -> None:
        """Solves for these weights and the poses, from `start`, with the patches cut anew at each step."""
        self.problem = dataclasses.replace(
            self.problem, shared=self.problem.shared | {"model": start}
        )
        for _ in range(_MOST_ROUNDS):
            before = self.weights
            change = NormalEquations(self.cut(columns)).step()
            self.problem = stepped(self.problem, _OVERSTEP * change)
            progress()
            step = self.moved(self.weights - before)
            if step < max(_SETTLED * self.moved(self.weights), _LEAST_STEP):
                break

    def cut(self, columns: np.ndarray) -> Problem:
        """Finds the patches of the corrected map, and their slopes by these weights."""
        errors = moves(self.unknowns.slopes(self.rays, np.flatnonzero(self.weights)), self.weights)
        corrected = self.sample._replace(points=self.sample.points - errors)
        problem = with_patches(self.problem, corrected, self._size, self.frames)
        found = each(lambda patches: self._where_rays_end(problem, patches), problem.patches)
        self.noise = float(np.median(np.concatenate([[1e-3], *(f[2] for f in found)]))) / 0.6745
        self.feet = [feet for feet, *_ in found]

        def linear(index: int) -> PlanarPatches:
            patches, (feet, clearance, _) = problem.patches[index], found[index]
            is_clear = clearance > min(_MARGIN * self.noise, self._size / 5)
            return dataclasses.replace(
                patches,
                points=self.sample.points.take(patches.rows, axis=1),
                weights=patches.weights * np.where(is_clear, 1, 1e-6),
                slopes=self.unknowns.slopes(feet, columns),
            )

        self.problem = dataclasses.replace(problem, patches=tuple(each(linear, range(len(found)))))
        return self.problem

    def _where_rays_end(
        self, problem: Problem, patches: PlanarPatches
    ) -> tuple[Rays, np.ndarray, np.ndarray]:
        """Where the rays meet their patches; how far that is along them from the voxel's sides; and the
        points' distances from the patches.

        A model that saw the noisy points could lower the loss by shrinking the noise, as a map that is
        squashed flat does. Near a voxel's side, a point's noise decides whether it is in the patch.
        """
        world = np.array(in_world(patches, problem.poses, problem.velocities, problem.shared))
        planes = fit_planes(world, patches.owners, patches.weights)
        rays = world - per_point(problem.poses[:, :3, 3], patches.scans)
        rays /= np.linalg.norm(rays, axis=0)
        cosines = np.sum(rays * planes.axes[0].take(patches.owners, axis=1), axis=0)
        beyond = planes.places[0] / np.copysign(np.maximum(np.abs(cosines), 0.01), cosines)
        cells = (world - problem.poses[0, :3, 3, None]) / self._size - grid_shift(0)[:, None]
        inside = (0.5 - np.abs(cells % 1 - beyond * rays / self._size - 0.5)) * self._size
        measured = self.rays.points.take(patches.rows, axis=1)
        shares = (1 - beyond / np.linalg.norm(measured, axis=0)).clip(0.5, 1.5)
        # `correct` takes no bias off a point with no normal.
        angles = np.arccos(np.abs(cosines).clip(0, 1)) * (self.rays.angles[patches.rows] > 0)
        feet = Rays(measured * shares, angles, self.rays.cones[patches.rows])
        return feet, np.min(inside / (np.abs(rays) + 1e-9), axis=0), np.abs(planes.places[0])


def _twist(scans: CalibrationScans, scan: int) -> np.ndarray:
    return np.zeros(6) if (sweep := scans.sweeps[scan]) is None else sweep[1][0]


def _some_points(scans: CalibrationScans) -> list[np.ndarray]:
    """Of every process: as measured; deskewed, with their normals; their phases, inputs and scans."""

    def of_scan(scan: int) -> tuple[np.ndarray, ...]:
        sample, sweep = scans.samples[scan], scans.sweeps[scan]
        rows = np.flatnonzero(sample.valid)  # in a thin scan, the far ground has no normals
        rows = np.random.default_rng(scan).permutation(rows)[: _POINTS // len(scans.poses)]
        points, normals, _ = jax.device_get(scans.straightened(scan))
        phases = np.zeros(len(rows), np.float32) if sweep is None else sweep[0][rows]
        owners = np.full(len(rows), scan, np.int32)
        return (
            sample.points[rows],
            points[rows],
            normals[rows],
            phases,
            scans.inputs[scan][rows],
            owners,
        )

    return scans.processes.joined(
        lambda: [np.concatenate(part) for part in zip(*map(of_scan, scans.own), strict=True)]
    )
