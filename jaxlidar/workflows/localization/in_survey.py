"""Places a whole run in an airborne survey, drift and all."""

import dataclasses
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from jaxlidar.workflows.inputs import Scan, checked_pose
from jaxlidar.workflows.localization.anchoring import Fix
from jaxlidar.workflows.localization.runs import anchor, conclude
from jaxlidar.workflows.slam.map_result import MapResult
from jaxlidar.workflows.slam.maps.draft import Draft
from jaxlidar.workflows.urban.registration import register_urban
from jaxlidar.workflows.urban.survey import Survey

_LEAST_SIGMA = 0.02  # metres


def checked(
    source: Survey | Scan | Iterable[Scan], initial: ArrayLike | None
) -> tuple[Survey, np.ndarray | None]:
    """The prepared survey and the guess, so that neither is refused after the mapping."""
    guess = None if initial is None else checked_pose(initial, "initial")
    return source if isinstance(source, Survey) else Survey.prepare(source), guess


def place(draft: Draft, survey: Survey, initial: np.ndarray | None) -> None:
    """Takes a run into the survey's reference system, in metres."""

    def placed(points: np.ndarray, guess: np.ndarray | None) -> Fix | None:
        found = register_urban(points, survey, guess)
        sigma = max(found.uncertainty or 0.0, _LEAST_SIGMA)
        return Fix(found.pose, sigma) if found.trusted else None

    conclude(draft, *anchor(draft, placed, initial), "survey", initial)


def is_placed(result: MapResult) -> bool:
    """Whether any of the run was."""
    return bool(result.placed_in) and not all("bridged" in scan.flags for scan in result.scans)


def labelled(result: MapResult, survey: Survey) -> MapResult:
    """With the survey's reference system and units on its map, if any of it was placed."""
    if not is_placed(result):
        return result
    about = {**result.cloud.metadata, "crs": survey.crs, "units": survey.units}
    return dataclasses.replace(result, cloud=dataclasses.replace(result.cloud, metadata=about))
