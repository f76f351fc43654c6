"""Registers any two clouds, with or without a guess."""

import dataclasses
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from jaxlidar.errors import InputError
from jaxlidar.geometry.pairs import alignment
from jaxlidar.host_poses import make_pose, moved, orthonormalized
from jaxlidar.io import coordinates
from jaxlidar.io.units import units_of
from jaxlidar.keywords import PairKeywords, resolved
from jaxlidar.settings import PairSettings
from jaxlidar.workflows.examination import distortion
from jaxlidar.workflows.inputs import Scan, checked_pose, one_cloud
from jaxlidar.workflows.pairs import evidence
from jaxlidar.workflows.pairs.search import Candidate, Progress, Search, by_support
from jaxlidar.workflows.pairs.target import Prepared, Target

_FEWEST_POINTS, _FEWEST_VOXELS = 100, 20
_OUTDONE = 1.3  # times its support, by which a guess is contradicted
_MUCH_LARGER = 3.0  # in radius
_LEAST_PROVED, _MOST_PROVED_UNCERTAINTY = (
    0.05,
    1.0,
)  # support and voxels, once all rivals are refuted

REASONS = {
    "too_few_points": "a cloud has too few distinct points",
    "poor_fit": "too little of the source lies on the target to fix every direction",
    "ambiguous": "another pose fits nearly as well",
    "uncertain": "the surfaces leave the pose uncertain",
    "contradicted": "a pose far from the guess fits clearly better",
    "scaled": "the clouds differ in scale: the source is {scale:.3f} times the size of the target",
    "rounded": "map coordinates were rounded by storing them as float32",
}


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
      rivals: (K, 4, 4) the other poses that make it ambiguous or contradict it, the best first.
      scale: the source's size over the target's; 1 unless it is flagged.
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
    rivals: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((0, 4, 4)))
    scale: float = 1.0

    @property
    def trusted(self) -> bool:
        """Whether nothing speaks against the pose."""
        return not self.flags

    @property
    def reason(self) -> str:
        """The flags in words."""
        return "; ".join(REASONS[flag] for flag in self.flags).format(scale=self.scale)


def register(
    source: Scan,
    target: Scan,
    initial: ArrayLike | None = None,
    *,
    progress: Progress | None = None,
    settings: PairSettings | None = None,
    **keywords: Unpack[PairKeywords],
) -> PairResult:
    """Finds target-from-source for two clouds from any sensors; either may be a large map.

    Args:
      source: a file, a cloud or an array.
      target: another.
      initial: a (4, 4) guess, in metres. With None, every orientation and place is searched.
      progress: is given the windows of the search that are done, and their number.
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
        result = _inverted(register_to(theirs, ours, back, chosen.voxel_size, progress))
    else:
        result = register_to(ours, theirs, guess, chosen.voxel_size, progress)
    return dataclasses.replace(result, flags=result.flags + ("rounded",) * is_rounded)


def register_to(
    source: Target,
    target: Target,
    initial: np.ndarray | None = None,
    voxel_size: float | None = None,
    progress: Progress | None = None,
    *,
    is_upright: bool = False,
) -> PairResult:
    """`register` for clouds that are used again. The target may be much the larger.

    `is_upright` is for submaps that are both within 40 degrees of up, which spares most of the search.
    With a guess too, they are taken to be of one scale.
    """
    size = voxel_size or _shared_voxel_size(source.voxel_size, target.voxel_size)
    clouds = source, target
    if any(
        len(c.points) < _FEWEST_POINTS or len(c.at(size).points) < _FEWEST_VOXELS for c in clouds
    ):
        pose = np.eye(4) if initial is None else initial
        return PairResult(pose, ("too_few_points",), np.diag(np.full(6, np.inf)), pose[:3, 3])
    ours, theirs = source.at(size), target.at(size)
    into, out_of = make_pose(np.eye(3), theirs.origin), make_pose(np.eye(3), -ours.origin)
    guess = None if initial is None else np.linalg.solve(into, initial) @ np.linalg.inv(out_of)
    result = _judged(ours, theirs, guess, progress or (lambda *_: None), is_upright)
    scales = (evidence.scale(ours, theirs, pose) for pose in (result.pose, *result.rivals[:3]))
    if (guess is None or not is_upright) and (scale := next(filter(None, scales), None)):
        result = dataclasses.replace(result, flags=("scaled",), scale=scale)
    return dataclasses.replace(
        result,
        pose=into @ result.pose @ out_of,
        pivot=result.pivot + theirs.origin,
        rivals=into @ result.rivals @ out_of,
    )


def _judged(
    source: Prepared,
    target: Prepared,
    guess: np.ndarray | None,
    progress: Progress,
    is_upright: bool,
) -> PairResult:
    """The best pose between the clouds' origins, held against its rivals."""
    search, size = Search(source, target, is_upright), target.voxel_size

    def held(best: Candidate, others: list[Candidate], searched: bool) -> PairResult:
        found = search.finished(best.pose)
        pose, support = orthonormalized(np.asarray(found.pose)), float(found.support)
        gain = max(support / (best.support + 1e-9), 1.0)  # of a window that is cut to fit
        far = search.distinct([Candidate(pose, support), *others])[1:]
        rival = max([float(found.rival_support), *(gain * one.support for one in far)])

        def flags(rival: float) -> tuple[str, ...]:
            doubts = alignment.doubts(support, rival, found.uncertainty / size, searched=searched)
            return tuple(name for name, holds in doubts.items() if holds)

        rivals = [one.pose for one in far if "ambiguous" in flags(gain * one.support)]
        return PairResult(
            pose=pose,
            flags=flags(rival),
            covariance=np.asarray(found.covariance),
            pivot=moved(pose, source.sample[0]).mean(axis=0),
            uncertainty=float(found.uncertainty),
            overlap=float(found.overlap),
            support=support,
            rival_support=rival,
            voxel_size=size,
            rivals=np.reshape(rivals, (-1, 4, 4)),
        )

    if guess is None:
        ranked, guessed = search.distinct(search.anywhere(target.window_centres(), progress)), None
    else:
        near = search.near(orthonormalized(guess))
        guessed = held(near[0], near[1:], searched=False)
        if guessed.support < _LEAST_PROVED:
            return guessed
        around = search.anywhere(guessed.pose[None, :3, 3], progress)
        ranked = search.distinct([near[0], *by_support(near + around)])
    proved = evidence.proved(source, target, ranked)
    if guessed is not None:
        better = [k for k, one in enumerate(ranked) if one.support > _OUTDONE * ranked[0].support]
        if better := better if proved is None else [proved] * (proved > 0):
            rivals = np.array([ranked[k].pose for k in better])
            return dataclasses.replace(
                guessed, flags=(*guessed.flags, "contradicted"), rivals=rivals
            )
        is_close_call = guessed.flags == ("ambiguous",)
        if guessed.trusted or (is_close_call and evidence.stands_out(source, target, ranked)):
            return dataclasses.replace(guessed, flags=(), rivals=guessed.rivals[:0])
    result = held(ranked[proved or 0], ranked, searched=True)
    is_pinned = result.uncertainty < _MOST_PROVED_UNCERTAINTY * size
    if guess is None and (storeys := evidence.storeys(source, ranked[proved or 0], ranked)):
        flags = tuple(dict.fromkeys((*result.flags, "ambiguous")))
        return dataclasses.replace(result, flags=flags, rivals=np.array(storeys))
    if proved is not None and is_pinned and result.support > _LEAST_PROVED:
        return dataclasses.replace(result, flags=(), rivals=result.rivals[:0])
    return result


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
        rivals=np.linalg.inv(result.rivals),
        scale=1 / result.scale,
    )
