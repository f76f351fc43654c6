"""Places street scans and maps in an airborne survey."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Unpack

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.host_poses import make_pose, moved, nearest_rotation, rotated
from jaxlidar.io import coordinates, crs
from jaxlidar.io.cloud import Cloud
from jaxlidar.io.units import units_of
from jaxlidar.keywords import UrbanKeywords, resolved
from jaxlidar.runtime.sharding import each_scan
from jaxlidar.settings import UrbanSettings
from jaxlidar.workflows.examination import distortion, small_unit
from jaxlidar.workflows.inputs import Clouds, Scan, Scans, checked_pose, one_cloud
from jaxlidar.workflows.urban import published
from jaxlidar.workflows.urban.auto import Candidate, Local
from jaxlidar.workflows.urban.survey import Survey

_FEWEST_POINTS = 200
_LEAST_OVERLAP = 0.3
_LEAST_SCORE = 0.7
_MOST_UNCERTAINTY = 0.5  # metres
_SAME_PLACE = 1.0  # metres; closer poses are on one peak of the fit, which the uncertainty covers

REASONS = {
    "too_few_points": "it has too few points",
    "no_walls": "it shows no walls or roofs to place it by",
    "one_wall_direction": "its walls all run one way, which leaves its position along them unobservable",
    "no_survey_walls": "the survey shows no walls there; try --method auto",
    "no_overlap": "it does not overlap the survey",
    "poor_fit": "it does not fit the survey there",
    "near_rival": "a pose a metre or two away fits nearly as well in 3D",
    "uncertain": "its fit in 3D leaves it uncertain by over half a metre",
    "ambiguous": "another place fits nearly as well; give an initial pose",
    "rounded": "its map coordinates were rounded by storing them as float32",
    "survey_rounded": "the survey's coordinates were rounded by storing them as float32",
    "small_unit": "its ranges look like millimetres or centimetres; if they are, give --unit",
    "planar_scanner": "it is from a 2D scanner",
}


@dataclasses.dataclass(frozen=True, eq=False)
class UrbanResult:
    """Where a cloud is in the survey.

    Attributes:
      pose: (4, 4) float64 global-from-local, in metres whatever the survey's unit (see
        `Survey.pose_in_own_units`). If nothing was found it is the initial pose, or identity.
      flags: why it is not to be trusted; keys of `REASONS`.
      score: how well the cloud's heights fit the survey's, from 0 to 1.
      runner_up_score: that of the next best place, if the whole survey was searched.
      overlap: the share of the cloud that the survey covers.
      gravity: the unit vector down in the local frame, as estimated from the cloud alone.
      uncertainty: the standard deviation of its points' positions in metres, if it was placed;
        infinite if the fit in 3D leaves a direction unobservable.
    """

    pose: np.ndarray
    flags: tuple[str, ...]
    score: float = 0.0
    runner_up_score: float | None = None
    overlap: float = 0.0
    gravity: np.ndarray | None = None
    uncertainty: float | None = None

    @property
    def trusted(self) -> bool:
        """Whether nothing speaks against the pose."""
        return not self.flags

    @property
    def reason(self) -> str:
        """The flags in words."""
        return "; ".join(REASONS[flag] for flag in self.flags)


def register_urban(
    local: Scan,
    survey: Survey | Scan | Iterable[Scan],
    initial: np.ndarray | None = None,
    method: str | None = None,
    *,
    settings: UrbanSettings | None = None,
    **keywords: Unpack[UrbanKeywords],
) -> UrbanResult:
    """Registers one street scan or map, whose z is roughly up, to an airborne survey.

    Args:
      local: a file, a cloud or an array.
      survey: its tiles; or a `Survey`, which saves preparing them again for every scan.
      initial: a (4, 4) guess of global-from-local, in metres; None searches the whole survey.
      method: `auto` (the default), or one of the paper's refinements `icp2d`, `empc` and `icp3d`.
      settings: `method` and the other keywords override its fields.
    """
    chosen, cloud = resolved(UrbanSettings, settings, keywords, method=method), one_cloud(local)
    some = coordinates.some_returns(cloud)
    if cause := distortion(cloud, some):
        raise InputError(cloud.name, cause)
    guess = np.eye(4) if initial is None else checked_pose(initial, "initial")
    survey = (
        survey if isinstance(survey, Survey) else Survey.prepare(survey, max_cells=chosen.max_cells)
    )
    result = _registered(cloud, survey, None if initial is None else guess, chosen)
    doubts = {
        "rounded": coordinates.lost_digits(some / units_of(cloud)),
        "survey_rounded": survey.rounded,
    }
    if not result.trusted:  # likely causes; a large map has long ranges too
        doubts["small_unit"] = small_unit(cloud, some)
        doubts["planar_scanner"] = coordinates.planar_scanner(some)
    return dataclasses.replace(result, flags=(*result.flags, *filter(doubts.get, doubts)))


def _registered(
    cloud: Cloud, survey: Survey, initial: np.ndarray | None, chosen: UrbanSettings
) -> UrbanResult:
    guess, method = np.eye(4) if initial is None else initial, chosen.method
    points = cloud.points[cloud.valid]
    if len(points) < _FEWEST_POINTS:
        return UrbanResult(guess, ("too_few_points",))

    # From here on the cloud is about its centre, turned as the guess has it.
    centre, turn = _centre(points), nearest_rotation(guess[:3, :3])
    prepared = make_pose(turn, -turn @ centre)
    points, position = (
        moved(prepared, points),
        guess[:3] @ (*centre, 1) - survey.origin,
    )
    described, runner_up = Local(points, chosen), None
    best = Candidate(np.eye(4))
    gravity: np.ndarray | None = described.gravity
    flags = described.flags
    if initial is None and "no_walls" not in flags:
        best, *others = described.anywhere(survey) or [best]
        apart = [
            o
            for o in others
            if described.distance(o.pose, best.pose) > _SAME_PLACE and o.overlap >= _LEAST_OVERLAP
        ]
        runner_up = max((other.score for other in apart), default=0.0)
        flags += ("ambiguous",) * any(other.is_rival_of(best) for other in apart)
        position = best.pose[:3, 3]
    elif method == "auto" and "no_walls" not in flags:
        best = described.near(survey, position, chosen)
    if method != "auto" and "no_walls" not in flags:
        start = np.eye(4) if initial is not None else make_pose(best.pose[:3, :3], 0)
        refine = published.by_points if method == "icp3d" else published.by_edges
        refined = refine(moved(start, points), position, survey, chosen)
        best, flags = described.judged(survey, refined.pose @ start), flags + refined.flags
        gravity = None if refined.gravity is None else refined.gravity @ start[:3, :3]

    gravity = None if gravity is None else gravity @ turn
    if "no_walls" not in flags and best.overlap < _LEAST_OVERLAP:
        flags = ("no_overlap",)
    if {"no_walls", "no_overlap"} & set(flags):
        return UrbanResult(guess, flags[-1:], 0.0, runner_up, best.overlap, gravity)
    flags += ("poor_fit",) * (best.score < _LEAST_SCORE)
    flags += ("near_rival",) * (not best.is_held)
    flags += ("uncertain",) * (not best.uncertainty < _MOST_UNCERTAINTY)
    pose = best.pose @ prepared
    pose[:3, 3] += survey.origin
    rotation = nearest_rotation(pose[:3, :3])  # float32 left it not quite a rotation
    pose = make_pose(rotation, moved(pose, centre[None])[0] - rotation @ centre)
    flags = tuple(dict.fromkeys(flags))
    return UrbanResult(pose, flags, best.score, runner_up, best.overlap, gravity, best.uncertainty)


def register_urban_batch(
    clouds: Scans,
    survey: Survey | Scan | Iterable[Scan],
    initial: Iterable[np.ndarray | None] | None = None,
    method: str | None = None,
    *,
    settings: UrbanSettings | None = None,
    **keywords: Unpack[UrbanKeywords],
) -> Iterator[UrbanResult]:
    """`register_urban` of each cloud in turn, with the clouds sharded over this process's devices."""
    chosen, scans = (
        resolved(UrbanSettings, settings, keywords, method=method),
        Clouds(clouds).repeatable(),
    )
    guesses = [None] * len(scans) if initial is None else list(initial)
    if len(guesses) != len(scans):
        raise InputError("initial", f"has {len(guesses)} poses for {len(scans)} clouds")
    survey = (
        survey if isinstance(survey, Survey) else Survey.prepare(survey, max_cells=chosen.max_cells)
    )
    pairs = zip(scans, guesses, strict=True)
    return each_scan(lambda pair: register_urban(pair[0], survey, pair[1], settings=chosen), pairs)


def placed(cloud: Cloud, pose: np.ndarray, wkt: str) -> Cloud:
    """The cloud's returns with their attributes, moved by a pose in metres.

    It is written in the survey's reference system `wkt`, and in that system's units.
    """
    valid = cloud.valid
    normals = None if cloud.normals is None else rotated(pose, cloud.normals[valid])
    fields = {name: values[valid] for name, values in cloud.fields.items()}
    metadata = {
        "crs": wkt,
        "units": crs.units_of(wkt),
        "las_header": cloud.metadata.get("las_header"),
    }
    return Cloud(
        moved(pose, cloud.points[valid]),
        fields,
        normals,
        None,
        cloud.name,
        metadata,
    )


def _centre(points: np.ndarray) -> np.ndarray:
    """The origin if it is among the points, as a sensor is; else a point in their middle."""
    some = points[:: len(points) // 2000 + 1]
    if np.percentile(np.linalg.norm(some, axis=1), 2) < 20:
        return np.zeros(3)
    return some[np.argmin(np.linalg.norm(some - np.median(some, axis=0), axis=1))]
