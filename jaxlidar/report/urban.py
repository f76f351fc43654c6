"""A picture of a cloud's place in a survey."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.colors import to_rgba

from jaxlidar.host_poses import moved
from jaxlidar.io.cloud import Cloud, as_cloud
from jaxlidar.report.figures import BLUE, RED, Picture, panels, some_rows
from jaxlidar.urban import edge_map
from jaxlidar.urban.relief import make_relief
from jaxlidar.workflows.downsampling import downsampled
from jaxlidar.workflows.normals.estimation import local_planes

if TYPE_CHECKING:  # laspy and pyproj would delay every report
    from jaxlidar.workflows.urban.registration import UrbanResult
    from jaxlidar.workflows.urban.survey import Survey

_REACH = 300.0  # metres from the cloud's middle that are drawn
_MOST_PIXELS = 700


def edge_maps_figure(
    local: Cloud | np.ndarray,
    survey: "Survey",
    result: "UrbanResult",
    initial: np.ndarray | None = None,
) -> Picture:
    """The cloud's edge map on the survey's roof outlines: at the guess, and as it was registered.

    With no guess, the first panel shows where in the survey the cloud was found.
    """
    cloud, (figure, (before, after)) = as_cloud(local), panels(2, 5.7)
    points = cloud.points[cloud.valid]
    points = moved(result.pose, points[some_rows(len(points), 150_000)]) - survey.origin
    middle = np.median(points, axis=0) if len(points) else np.zeros(3)
    edges = _edges(points[np.abs(points - middle).max(axis=1, initial=0) < _REACH])
    half = max(np.percentile(np.abs(edges - middle[:2]), 95) if len(edges) else 0, 15) + 8
    box = middle[:2] - half, middle[:2] + half
    _draw(after, survey, box, edges, f"registered: score {result.score:.2f}")
    if initial is None:
        whole = survey.relief.corner, survey.relief.corner + survey.relief.low.shape
        _draw(
            before,
            survey,
            whole,
            edges,
            "found in the whole survey" if result.overlap else "not found",
        )
    else:
        placed = np.column_stack([edges, np.full(len(edges), middle[2])]) + survey.origin
        guessed = moved(initial @ np.linalg.inv(result.pose), placed) - survey.origin
        _draw(before, survey, box, guessed[:, :2], "at the initial pose")
    return figure


def _edges(points: np.ndarray) -> np.ndarray:
    """Of the walls; of the roofs, for a cloud that was itself taken from above."""
    if len(points) < 100:
        return np.zeros((0, 2))
    points, relief = downsampled(points, 1 / 3), make_relief(points)
    tall = np.flatnonzero(relief.at(relief.top - relief.low, points) > 2)
    tall = tall[some_rows(len(tall), 15_000)]
    normals, variation = local_planes(points, 20, tall)
    edges = edge_map(points[tall[(np.abs(normals[:, 2]) < 0.1) & (variation < 0.02)]])
    outlines = np.argwhere(relief.edges) + relief.corner + 0.5
    return edges if len(edges) > len(outlines) / 2 else outlines


def _draw(
    axes: Any, survey: "Survey", box: tuple[np.ndarray, np.ndarray], edges: np.ndarray, title: str
) -> None:
    relief, step = survey.relief, int((box[1] - box[0]).max() // _MOST_PIXELS) + 1
    x, y = (np.arange(np.floor(low), high, step) + 0.5 for low, high in zip(*box, strict=True))
    cells = np.stack(np.meshgrid(x, y), axis=-1)
    low, ground = relief.at(relief.low, cells), relief.at(relief.ground, cells)
    image = np.ones((*low.shape, 4))
    image[np.isfinite(low)] = to_rgba("#f0f0f0")
    image[np.isfinite(low) & (low > ground + 2)] = to_rgba("#c8c8c8")
    image[relief.at(relief.edges, cells)] = to_rgba(BLUE, 0.6)
    (east, north), extent = (
        survey.origin[:2],
        (x[0] - 0.5, x[-1] + step - 0.5, y[0] - 0.5, y[-1] + step - 0.5),
    )
    axes.imshow(image, origin="lower", extent=extent, interpolation="nearest")
    axes.plot(*edges.T, ".", color=RED, markersize=2.5, scalex=False, scaley=False)
    axes.set(title=title, xlabel=f"m east of {east:z.0f}", ylabel=f"m north of {north:z.0f}")
