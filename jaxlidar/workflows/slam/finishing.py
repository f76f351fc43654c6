"""From an adjusted draft to its result: where the map is to be placed, and what is made of it."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from jaxlidar.errors import InputError
from jaxlidar.workflows.inputs import Timing
from jaxlidar.workflows.saved_runs.checkpoints import offer_poses
from jaxlidar.workflows.slam.map_result import MapResult
from jaxlidar.workflows.slam.maps.products import Products, Reading
from jaxlidar.workflows.slam.odometry import stopping

if TYPE_CHECKING:
    from jaxlidar.workflows.slam.maps.draft import Draft


class Destination:
    """The frame that a map is to be in. The arguments are `build_map`'s, and are checked at once.

    Attributes:
      sources: its fixes, control points and reference system, if it has any.
    """

    def __init__(
        self,
        timing: Callable[[], Timing],
        level: bool,
        has_poses: bool,
        to: Any,
        initial: Any,
        *georeference: Any,
    ) -> None:
        """`georeference` is `gnss`, `antenna`, `control` and `crs`. Only those need the `timing`."""
        if initial is not None and to is None:
            raise InputError("initial", "is a pose in a survey; name that with --to")
        if level and to is not None:
            raise InputError(
                "level", "cannot go with --to, since the survey's frame is level already"
            )
        self._survey = self._guess = self.sources = None
        if to is not None:
            from jaxlidar.workflows.localization import in_survey  # it would delay the start

            self._survey, self._guess = in_survey.checked(to, initial)
        if any(given is not None for given in georeference):
            from jaxlidar.workflows.georeference.sources import checked  # and so would pyproj

            self.sources = checked(
                timing(), *georeference, has_poses=has_poses, survey=self._survey
            )
            if level and not self.sources.frame:
                raise InputError(
                    "level", "would turn the map out of the system that the poses are in"
                )

    def finished(self, draft: "Draft", keep_partial: bool) -> tuple[MapResult, Any]:
        """The result in that frame, and the (N, 4, 4) matrices that take each scan there."""
        survey, sources, placed = self._survey, self.sources, None
        offer_poses(draft)
        if survey:
            from jaxlidar.workflows.localization import in_survey
        if survey and not draft.result.stopped_by:
            with draft.stoppable(keep_partial):
                in_survey.place(draft, survey, self._guess)
        is_label = sources and not sources.frame and not sources.marks
        is_due = not draft.result.stopped_by or is_label
        if sources and is_due and (not survey or in_survey.is_placed(draft.result)):
            from jaxlidar.workflows.georeference import placing

            with draft.stoppable(keep_partial):
                placed = placing.place(draft, sources)
        result, to_output = draft.finished(), draft.scans.track.poses
        if survey:
            result = in_survey.labelled(result, survey)
        if sources and placed:
            return placing.in_output_frame(result, to_output, sources, placed)
        return result, to_output


def with_products(
    result: MapResult,
    to_output: Any,
    products: Products,
    readings: Sequence[Reading],
    on_map: Callable[[MapResult], object] | None,
    keep_partial: bool,
) -> MapResult:
    """Hands the map to `on_map`, and then writes the products, unless the run was stopped."""
    if on_map:
        on_map(result)
    if result.stopped_by:
        return result
    with stopping(result.poses.__len__, keep_partial) as stops:
        result = products.write(readings, to_output, result)
    return dataclasses.replace(result, stopped_by=stops[0]) if stops else result
