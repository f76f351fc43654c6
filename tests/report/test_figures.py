import io

import matplotlib.image
import numpy as np
import pytest

from jaxlidar import DepthModel, depth, report
from jaxlidar.report import figures


def test_the_wall_figure_measures_each_spread(rng):
    wall = rng.uniform((0, -5, 0), (0, 5, 3), (30_000, 3)) + np.array([4e5, 5.8e6, 0])
    floor = rng.uniform((0, -5, 0), (3, 5, 0), (30_000, 3)) + np.array([4e5, 5.8e6, 0])
    noise = rng.normal(size=(60_000, 1)) * (1, 0, 0)
    figure = report.wall_figure(
        *(np.vstack([wall, floor]) + sigma * noise for sigma in (0.03, 0.005))
    )
    spreads = [float(axes.get_title().split()[-2]) for axes in figure.axes[:2]]
    assert spreads == pytest.approx([60, 10], rel=0.15)
    assert "no wall" in report.wall_figure(floor, floor).axes[0].get_title()


def test_the_bias_figure_is_in_millimetres_and_degrees():
    figure = report.bias_figure(DepthModel(depth.polynomial, np.array([0.01, 0])))
    degrees, millimetres = figure.axes[0].lines[1].get_data()
    np.testing.assert_allclose(millimetres, 10 * np.radians(degrees) ** 2, rtol=1e-5)
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_the_zero_model_gets_an_axis_of_millimetres():
    assert report.bias_figure(DepthModel(depth.polynomial, np.zeros(2))).axes[1].get_ylim() == (
        -1,
        1,
    )


def test_text_beyond_the_edge_of_a_figure_is_not_cut():
    figure, _ = figures.panels(1)
    figure.text(0.5, 1.02, "above the figure")
    picture = matplotlib.image.imread(io.BytesIO(figure._repr_png_()))
    assert picture.shape[0] > 100 * figure.get_figheight()
    assert (picture[0] == 1).all()
