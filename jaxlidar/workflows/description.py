"""What is in a cloud. This needs no JAX."""

from typing import Any

import numpy as np

from jaxlidar.beams.grid import recover_grid
from jaxlidar.io.files import PathLike
from jaxlidar.io.sequence import is_one_cloud, picked, read, read_sequence
from jaxlidar.io.units import METRIC, name_of, units_of
from jaxlidar.workflows.examination import examine, far_from_origin


def describe(path: PathLike, scan_index: int | None = None, **settings: Any) -> dict[str, Any]:
    """The findings of `jaxlidar info`."""
    if scan_index is None and is_one_cloud(path):
        cloud, count = read(path, **settings), None
    else:
        scans = read_sequence(path, **settings)
        cloud, count = picked(scans, scan_index, path), len(scans)
    points, seen = cloud.points[cloud.valid], examine(cloud)
    in_a_map = far_from_origin(seen.local.distances[seen.local.valid]) and not seen.small_unit
    grid = None if in_a_map else recover_grid(seen.local)
    normals = () if cloud.normals is None else ("nx", "ny", "nz")
    return {
        "file": cloud.name,
        **({} if count is None else {"scans": count}),
        "points": len(points),
        "rows": len(cloud),
        "bounds": {"min": np.min(points, 0), "max": np.max(points, 0)} if len(points) else None,
        "fields": ["x", "y", "z", *normals, *cloud.fields],
        "grid": grid
        and {
            "beams": grid.shape[0],
            "columns": grid.shape[1],
            "source": grid.source,
            "full_turn": grid.wraps,
        },
        **(
            {"converted_from": [*map(name_of, units_of(cloud))]}
            if units_of(cloud) != METRIC
            else {}
        ),
        **({"notices": seen.notices} if seen.notices else {}),
    }
