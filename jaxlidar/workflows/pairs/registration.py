"""Registers any two clouds, with or without a guess."""

import dataclasses
from typing import Unpack

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxlidar.errors import InputError
from jaxlidar.geometry.pairs import alignment
from jaxlidar.geometry.pairs.alignment import SurfaceRegistration
from jaxlidar.host_poses import make_pose, moved, nearest_rotation
from jaxlidar.io import coordinates
from jaxlidar.io.units import units_of
from jaxlidar.keywords import PairKeywords, resolved
from jaxlidar.runtime.kernels import kernel, to_device
from jaxlidar.settings import PairSettings
from jaxlidar.workflows.examination import distortion
from jaxlidar.workflows.inputs import Scan, checked_pose, one_cloud
from jaxlidar.workflows.pairs.target import WINDOW, Prepared, Target

_FEWEST_POINTS = 100
_MUCH_LARGER = 3.0  # in radius

REASONS = {
    "too_few_points": "a cloud has too few points",
    "poor_fit": "too little of the source lies on the target to fix every direction",
    "ambiguous": "another pose fits nearly as well",
    "uncertain": "the surfaces leave the pose uncertain",
    "rounded": "map coordinates were rounded by storing them as float32",
}

# Apart, so that a search and a guess share the larger one's compilation.
_first_poses, _best_of = kernel(alignment.first_poses), kernel(alignment.best_of)


@dataclasses.dataclass(frozen=True, eq=False)
class PairResult:
    """Where one cloud lies in another's frame.

    Attributes:
      pose: (4, 4) float64 target-from-source, in metres. It is the best found, even if not trusted.
      flags: why it is not to be trusted; keys of `REASONS`.
      covariance: (6, 6) of a translation and then a rotation about `pivot`, in the target's axes.
      pivot: the middle of the smaller cloud, in the target's frame.
      uncertainty: the standard deviation of that cloud's positions, in metres.
      overlap: the share of that cloud that lies on the other.
      support: the same share, among the surfaces that face the least supported direction.
      rival_support: that of the best other pose, near or far.
      voxel_size: of the downsampling, in metres.
    """

    pose: np.ndarray
    flags: tuple[str, ...]
    covariance: np.ndarray
    pivot: np.ndarray
    uncertainty: float = np.inf
    overlap: float = 0.0
    support: float = 0.0
    rival_support: float = 0.0
    voxel_size: float | None = None

    @property
    def trusted(self) -> bool:
        """Whether nothing speaks against the pose."""
        return not self.flags

    @property
    def reason(self) -> str:
        """The flags in words."""
        return "; ".join(REASONS[flag] for flag in self.flags)


def register(
    source: Scan,
    target: Scan,
    initial: ArrayLike | None = None,
    *,
    settings: PairSettings | None = None,
    **keywords: Unpack[PairKeywords],
) -> PairResult:
    """Finds target-from-source for two clouds from any sensors; either may be a large map.

    Args:
      source: a file, a cloud or an array.
      target: another.
      initial: a (4, 4) guess, in metres. With None, every heading and place is searched, and each
        cloud's z must be within 40 degrees of up.
      settings: the keywords override its fields.
    """
    chosen = resolved(PairSettings, settings, keywords)
    guess = None if initial is None else checked_pose(initial, "initial")
    clouds, is_rounded = [one_cloud(source, "source"), one_cloud(target, "target")], False
    for cloud in clouds:
        some = coordinates.some_returns(cloud)
        if cause := distortion(cloud, some):
            raise InputError(cloud.name, cause)
        is_rounded |= bool(coordinates.lost_digits(some / units_of(cloud)))
    ours, theirs = (Target(np.asarray(cloud.points[cloud.valid], float)) for cloud in clouds)
    if ours.voxel_size > _MUCH_LARGER * theirs.voxel_size:
        back = None if guess is None else np.linalg.inv(guess)
        result = _inverted(register_to(theirs, ours, back, chosen.voxel_size))
    else:
        result = register_to(ours, theirs, guess, chosen.voxel_size)
    return dataclasses.replace(result, flags=result.flags + ("rounded",) * is_rounded)


def register_to(
    source: Target,
    target: Target,
    initial: np.ndarray | None = None,
    voxel_size: float | None = None,
) -> PairResult:
    """`register` for clouds that are used again. The target may be much the larger."""
    if min(len(source.points), len(target.points)) < _FEWEST_POINTS:
        pose = np.eye(4) if initial is None else initial
        return PairResult(pose, ("too_few_points",), np.diag(np.full(6, np.inf)), pose[:3, 3])
    size = voxel_size or _shared_voxel_size(source.voxel_size, target.voxel_size)
    ours, theirs = source.at(size), target.at(size)
    pair, searched = _Pair(ours, theirs), initial is None
    if initial is None:
        found = pair.anywhere()
    else:
        position = moved(initial, ours.origin[None])[0] - theirs.origin
        found = pair.near(make_pose(nearest_rotation(initial[:3, :3]), position))
        if pair.flags(found, searched=False) and not pair.flags(found, searched=True):
            found, searched = pair.with_far_rivals(found), True
    pose = np.asarray(found.pose)
    rotation, position = nearest_rotation(pose[:3, :3]), pose[:3, 3] + theirs.origin
    return PairResult(
        pose=make_pose(rotation, position - rotation @ ours.origin),
        flags=pair.flags(found, searched=searched),
        covariance=np.asarray(found.covariance),
        pivot=position + rotation @ pair.points.mean(axis=0),
        uncertainty=float(found.uncertainty),
        overlap=float(found.overlap),
        support=float(found.support),
        rival_support=float(found.rival_support),
        voxel_size=size,
    )


class _Pair:
    """Registers a source to windows of a target. Poses are between their origins, in float64."""

    def __init__(self, source: Prepared, target: Prepared) -> None:
        self._source, self._target, self._size = source.as_source(), target, target.voxel_size
        self.points = np.asarray(self._source.points[self._source.valid], float)

    def near(self, pose: np.ndarray) -> SurfaceRegistration:
        reach = np.abs(self.points @ pose[:3, :3].T).max() + 16 * self._size
        return self._within(pose[:3, 3], reach, make_pose(pose[:3, :3], 0))

    def anywhere(self) -> SurfaceRegistration:
        """The best of all windows. What the others found elsewhere are its rivals."""
        found = [self._within(c, WINDOW * self._size, None) for c in self._target.window_centres()]
        best = max(found, key=lambda one: float(one.support))
        if len(found) == 1:
            return best
        rival = max(one.support if self._differ(one, best) else one.rival_support for one in found)
        final = self.near(np.asarray(best.pose))  # a window may have cut the place, or thinned it
        if self._differ(final, best):
            rival = best.support
        rival *= max(float(final.support / (best.support + 1e-9)), 1.0)
        return final._replace(rival_support=max(rival, final.rival_support))

    def with_far_rivals(self, found: SurfaceRegistration) -> SurfaceRegistration:
        """Holds a pose from a guess against a search around it."""
        other = self._within(np.asarray(found.pose[:3, 3]), WINDOW * self._size, None)
        rival = other.support if self._differ(other, found) else other.rival_support
        return found._replace(rival_support=max(rival, found.rival_support))

    def flags(self, found: SurfaceRegistration, *, searched: bool) -> tuple[str, ...]:
        evidence = found.support, found.rival_support, found.uncertainty / self._size
        doubts = alignment.doubts(*evidence, searched=searched)
        return tuple(name for name, holds in doubts.items() if holds)

    def _within(
        self, centre: np.ndarray, reach: float, start: np.ndarray | None
    ) -> SurfaceRegistration:
        surfaces = jax.device_put((self._source, self._target.window(centre, reach)))
        size, start = to_device((self._size, start))
        found = jax.device_get(_best_of(*surfaces, size, _first_poses(*surfaces, size, start)))
        found = jax.tree.map(lambda part: np.array(part, float), found)
        found.pose[:3, 3] += centre
        return found

    def _differ(self, one: SurfaceRegistration, other: SurfaceRegistration) -> bool:
        gaps = moved(np.asarray(one.pose - other.pose), self.points)
        return bool(np.sqrt(3 * np.mean(gaps**2)) > alignment.DISTINCT * self._size)


def _shared_voxel_size(source: float, target: float) -> float:
    """In steps of a quarter octave, so that a target is prepared for few sizes."""
    size = source if target > _MUCH_LARGER * source else (source + target) / 2
    return float(2 ** (np.round(4 * np.log2(size)) / 4))


def _inverted(result: PairResult) -> PairResult:
    pose = np.linalg.inv(result.pose)
    turn, covariance = np.kron(np.eye(2), pose[:3, :3]), result.covariance
    return dataclasses.replace(
        result,
        pose=pose,
        covariance=turn @ covariance @ turn.T if np.isfinite(covariance).all() else covariance,
        pivot=moved(pose, result.pivot[None])[0],
    )
