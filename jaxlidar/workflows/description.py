"""What is in a cloud. This needs no JAX."""

from typing import Any

import numpy as np

from jaxlidar.io.files import PathLike
from jaxlidar.io.grid import recover_grid
from jaxlidar.io.sequence import is_one_cloud, picked, read, read_sequence
from jaxlidar.workflows.inputs import far_from_origin, in_sensor_frame


def describe(path: PathLike, scan_index: int | None = None, **settings: Any) -> dict[str, Any]:
    """The findings of `jaxlidar info`."""
    if scan_index is None and is_one_cloud(path):
        cloud, count = read(path, **settings), None
    else:
        scans = read_sequence(path, **settings)
        cloud, count = picked(scans, scan_index, path), len(scans)
    points, (local, _) = cloud.points[cloud.valid], in_sensor_frame(cloud)
    grid = None if far_from_origin(local.distances[local.valid]) else recover_grid(local)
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
    }
