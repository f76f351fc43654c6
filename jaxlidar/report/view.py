"""A cloud to turn and zoom, as HTML that needs neither a network nor WebGL."""

import base64
import dataclasses
import html
from typing import Any

import matplotlib
import numpy as np

from jaxlidar.host_poses import moved, rotated
from jaxlidar.io.cloud import Cloud, as_cloud
from jaxlidar.io.formats.colours import in_16_bits
from jaxlidar.report.figures import some_rows, upright
from jaxlidar.report.templates import render
from jaxlidar.workflows.slam.maps.intensity_rgb import intensity_field

_MOST_BYTES = 5_400_000  # 450,000 points with normals, and 7.2 MB of the page
_MOST_POSES = 5000
_STEPS = 32767


@dataclasses.dataclass(frozen=True, eq=False)
class CloudView:
    """What `viewer.js` draws.

    Attributes:
      data: its arrays, as base64, and its sizes.
      shown: how many points those hold.
      total: how many the cloud has.
    """

    data: dict[str, Any] = dataclasses.field(repr=False)
    shown: int
    total: int

    def _repr_html_(self) -> str:
        page = html.escape(render("view.html", view=self))
        style = "width:100%;height:610px;border:0"
        return f'<iframe title="3D view" sandbox="allow-scripts" style="{style}" srcdoc="{page}"></iframe>'


def cloud_view(
    cloud: Cloud | np.ndarray,
    poses: np.ndarray | None = None,
    colours: np.ndarray | None = None,
    *,
    gravity: np.ndarray | None = None,
) -> CloudView:
    """A cloud coloured by normal, or by height if it has none, with the path of (N, 4, 4) `poses`.

    Its height, and its own intensity and colour, can be chosen too. `colours` are (N, 3) from 0 to 1,
    in place of all those. A large cloud is thinned at random. It is drawn upright if the direction of
    `gravity` in its frame is given.
    """
    cloud = as_cloud(cloud)
    rows = np.flatnonzero(cloud.valid)
    own = {} if colours is not None else _own_colourings(cloud)
    by_normal = colours is None and cloud.normals is not None
    most = _MOST_BYTES // (9 + 3 * by_normal + sum(values.shape[1] for values in own.values()))
    total, rows, level = len(rows), rows[some_rows(len(rows), most)], upright(gravity)
    path = np.zeros((0, 3)) if poses is None else poses[:: len(poses) // _MOST_POSES + 1, :3, 3]
    path, places = moved(level, path), moved(level, cloud.points[rows])
    sample = places[:20_000] if total else np.zeros((1, 3))
    low, high = np.percentile(sample, (2, 98), axis=0)
    low, high = np.vstack([low, path]).min(axis=0), np.vstack([high, path]).max(axis=0)
    centre, radius = (low + high) / 2, max(float(np.linalg.norm(high - low)) / 2, 1e-3)
    # A far outlier would take up the range of the 16 bits, so it is left out.
    is_near = np.abs(places - centre).max(axis=1, initial=0) < 4 * radius
    rows, places = rows[is_near], places[is_near]
    points, colourings = (places - centre) / (4 * radius), {k: v[rows] for k, v in own.items()}

    shades = matplotlib.colormaps["viridis"]((places[:, 2] - low[2]) / (high[2] - low[2] + 1e-9))[
        :, :3
    ]
    if colours is not None:
        shades = np.asarray(colours)[rows]
    elif cloud.normals is not None:
        colourings["height"], shades = 255 * shades, rotated(level, cloud.normals[rows]) / 2 + 0.5
    data = {
        "points": _packed(_STEPS * points, "<i2"),
        "colours": _packed(255 * np.nan_to_num(shades).clip(0, 1), "u1"),
        "colourings": {key: _packed(values, "u1") for key, values in colourings.items()},
        "path": _packed(_STEPS * ((path - centre) / (4 * radius)).clip(-1, 1), "<i2"),
        "radius": radius,
        "spacing": _spacing(points),
        "byNormal": by_normal,
    }
    return CloudView(data, len(rows), total)


def _own_colourings(cloud: Cloud) -> dict[str, np.ndarray]:
    """(N, 3) colours and (N, 1) greys up to 255. Intensities are spread evenly over the greys."""
    found = {}
    if (colours := in_16_bits(cloud.fields)) is not None and colours.any():
        found["colour"] = colours.T >> 8
    if name := intensity_field(cloud):
        values = np.nan_to_num(cloud.fields[name].astype(np.float32))
        some = values[:: len(values) // 20_000 + 1]
        levels = np.unique(np.quantile(some, np.linspace(0.01, 0.99, 16)))
        found["intensity"] = np.interp(values, levels, np.linspace(0, 255, len(levels)))[:, None]
    return found


def _packed(values: np.ndarray, dtype: str) -> str:
    return base64.b64encode(np.rint(values).astype(dtype).tobytes()).decode()


def _spacing(points: np.ndarray) -> float:
    """A distance that reaches most points' neighbours, in steps; scaled from a thinned cloud."""
    from scipy.spatial import KDTree

    if len(points) < 2:
        return 1.0
    some = points[:50_000]
    gaps = KDTree(some, balanced_tree=False).query(some[:1000], 2)[0][:, 1]
    return float(_STEPS * np.percentile(gaps, 85) * np.sqrt(len(some) / len(points)))
