"""Places a whole run in an airborne survey, drift and all."""

import dataclasses
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from jaxlidar.workflows.inputs import Scan, checked_pose
from jaxlidar.workflows.localization.anchoring import Fix
from jaxlidar.workflows.localization.runs import Run
from jaxlidar.workflows.slam.map_result import MapResult
from jaxlidar.workflows.slam.maps.placed import Track, fuse_scans
from jaxlidar.workflows.urban.registration import register_urban
from jaxlidar.workflows.urban.survey import Survey

_LEAST_SIGMA = 0.02  # metres


def checked(
    source: Survey | Scan | Iterable[Scan], initial: ArrayLike | None
) -> tuple[Survey, np.ndarray | None]:
    """The prepared survey and the guess, so that neither is refused after the mapping."""
    guess = None if initial is None else checked_pose(initial, "initial")
    return source if isinstance(source, Survey) else Survey.prepare(source), guess


def placed(run: Run, survey: Survey, initial: np.ndarray | None) -> tuple[MapResult, Track]:
    """The run in the survey's reference system, in metres, with its map fused again; and its track."""

    def place(points: np.ndarray, guess: np.ndarray | None) -> Fix | None:
        found = register_urban(points, survey, guess)
        sigma = max(found.uncertainty or 0.0, _LEAST_SIGMA)
        return Fix(found.pose, sigma) if found.trusted else None

    anchored = run.anchored(place, initial)[1]
    result, track = run.moved(anchored, "survey"), run.track._replace(poses=anchored.poses)
    if not anchored.is_placed.any():
        return result, track
    cloud = fuse_scans(run.clouds, track, result.settings, run.model).cloud
    about = {**cloud.metadata, "crs": survey.crs, "units": survey.units}
    return dataclasses.replace(result, cloud=dataclasses.replace(cloud, metadata=about)), track
