"""The pictures of `report.html`. Each shows itself in a notebook, and a figure is Matplotlib's."""

from jaxlidar.report.depth import bias_figure, wall_figure
from jaxlidar.report.mapping import normals_figure, trajectory_figure
from jaxlidar.report.pairs import pair_figure
from jaxlidar.report.rosette import rosette_figure
from jaxlidar.report.urban import edge_maps_figure
from jaxlidar.report.view import cloud_view

__all__ = [
    "bias_figure",
    "cloud_view",
    "edge_maps_figure",
    "normals_figure",
    "pair_figure",
    "rosette_figure",
    "trajectory_figure",
    "wall_figure",
]
