"""The files that are made from a finished map's scans."""

import dataclasses

import numpy as np

from jaxlidar.io.files import PathLike
from jaxlidar.workflows.inputs import Clouds
from jaxlidar.workflows.slam.map_result import MapResult
from jaxlidar.workflows.slam.maps.placed import PlacedScans


@dataclasses.dataclass(frozen=True)
class Products:
    """Those that were asked for, as `build_map` names them. Bad ones are refused before the mapping."""

    dense: PathLike | None = None

    def __post_init__(self) -> None:
        if self.dense is not None:
            from jaxlidar.workflows.slam.maps.dense import check_dense  # with laspy

            check_dense(self.dense)

    def write(
        self, clouds: Clouds, scans: PlacedScans, to_output: np.ndarray, result: MapResult
    ) -> MapResult:
        """Writes them in the frame of `result`, which it returns with what they add to it.

        `to_output` (N, 4, 4) takes each scan's points there. It has a projection's scale, if any.
        """
        if self.dense is not None:
            from jaxlidar.workflows.slam.maps.dense import write_dense

            track = scans.track._replace(poses=to_output)
            write_dense(self.dense, clouds, track, result, scans.model)
        return result
