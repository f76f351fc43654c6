"""Evidence that map points belong to moving things: other scans' beams pass where they were.

A scan passes through a point only if the nearest beams on all sides of it end well behind its
surface. So the edge of a wall and the ground between two rings stay.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxlidar.geometry.vectors import Vec, inverse_length, stored

ROWS, COLUMNS = 128, 1024  # over the scan's elevations, and a full turn

_ROW_REACH, _COLUMN_REACH = (1, 2, 4, 8), (1, 2)  # steps that add up to the widest gap, less one
_GAPS, _STEP = 16, 1 / 128  # a pixel holds its range in steps of metres, times this, plus its gap
_CELL, _CELLS = 5.0, 1 << 19  # voxels across a cell, and entries in their table
_LEVEL = 0.8  # of a normal's z
_THICKNESS, _SLACK = 0.6, 0.005  # of a surface: voxels, and a share of its range
_NEAREST = 2.0  # voxels from a point within which a beam must cross its plane
_UPRIGHT = 3.0  # times as far on an upright surface, which is seldom a thin strip
_ROUGH_COSINE = 0.4  # stands in for the incidence on a point with no normal


class View(NamedTuple):
    """What one scan saw, and saw through.

    Attributes:
      image: for each pixel, the least range of the returns around it and the rows to the nearest
        beam, in one number; infinite if the returns do not enclose it.
      rows: the sine of the elevation at which row 0 starts, and the rows for a unit of that sine.
      occupied: a hash table of the coarse cells that hold returns.
      nearest: the range below which its returns were left out, so that it passes through nothing.
    """

    image: Float[Array, " pixels"]
    rows: Float[Array, " 2"]
    occupied: Bool[Array, " cells"]
    nearest: Float[Array, ""]


class Votes(NamedTuple):
    """Counts of scans for each map point.

    Attributes:
      passes: their beams went through it.
      hits: their beams ended at it.
      clear: they passed, and had no return in its cell. Beams also pass through foliage.
      occupied: they had a return in its cell.
    """

    passes: Int[Array, " n"]
    hits: Int[Array, " n"]
    clear: Int[Array, " n"]
    occupied: Int[Array, " n"]


def view_of(
    points: Float[Array, "n 3"],
    normals: Float[Array, "n 3"],
    valid: Bool[Array, " n"],
    voxel_size: Float[Array, ""],
    nearest: Float[Array, ""],
) -> View:
    """Of a deskewed scan, in its sensor's frame."""
    p = Vec.of(points)
    inverse = stored(inverse_length(p.dot(p)))
    low, high = (way * jnp.min(jnp.where(valid, way * p.z * inverse, 1.0)) for way in (1, -1))
    scale = (ROWS - 3) / jnp.maximum(high - low, 0.01)
    rows = jnp.stack([low - 1.5 / scale, scale])
    pixels = jnp.where(valid, _pixels(p, inverse, rows), ROWS * COLUMNS)
    ranges = jnp.floor(p.dot(p) * inverse / _STEP) * _GAPS
    own = jnp.full(ROWS * COLUMNS, jnp.inf).at[pixels].min(ranges, mode="drop")
    own = own.reshape(ROWS, COLUMNS)
    left, right = (_nearest(own, 1, way, _COLUMN_REACH) for way in (1, -1))
    beams = _kept(jnp.minimum(own, jnp.minimum(left, right)))
    below, above = (_nearest(beams, 0, way, _ROW_REACH) for way in (1, -1))
    gaps = jnp.where(beams < jnp.inf, 0.0, _ROW_REACH[-1])
    for step in _ROW_REACH[:-1]:
        around = jnp.minimum(_shifted(gaps, 0, step), _shifted(gaps, 0, -step))
        gaps = _kept(jnp.minimum(gaps, around + step))
    least = jnp.minimum(beams, jnp.minimum(below, above))
    cells = jnp.where(valid, _cells(p, Vec.of(normals), voxel_size), _CELLS)
    return View(
        image=jnp.where(jnp.maximum(below, above) < jnp.inf, least + gaps, jnp.inf).ravel(),
        rows=rows,
        occupied=jnp.zeros(_CELLS, bool).at[cells].set(True, mode="drop"),
        nearest=nearest,
    )


def vote(
    tally: Int[Array, " n"],
    view: View,
    sensor_from_map: Float[Array, "4 4"],
    channels: Float[Array, "6 n"],
    voxel_size: Float[Array, ""],
) -> Int[Array, " n"]:
    """Adds one scan's votes on points and their normals, of which a rough point's is zero.

    A tally starts at zero, and has a byte for each of the `Votes`: one array is three times as fast.
    """
    x, y, z, shift = (Vec(*sensor_from_map[:3, axis]) for axis in range(4))
    p = x * channels[0] + y * channels[1] + z * channels[2] + shift
    n = x * channels[3] + y * channels[4] + z * channels[5]
    inverse = inverse_length(p.dot(p))
    distance = p.dot(p) * inverse
    pixel, is_occupied = _looked_up(view, _pixels(p, inverse, view.rows), _cells(p, n, voxel_size))
    steps = jnp.floor(pixel / _GAPS)
    beyond, gap = steps * _STEP - distance, (pixel - steps * _GAPS) * (1 / view.rows[1]) * distance
    cosine = jnp.where(n.dot(n) > 0, jnp.abs(n.dot(p)) * inverse, _ROUGH_COSINE)
    # Beams that pass over and under a table say nothing of its top.
    reach = _NEAREST * voxel_size * jnp.maximum(cosine, _UPRIGHT * (n.x**2 + n.y**2) ** 2)
    is_close, thickness = (
        (pixel < jnp.inf) & (gap < reach),
        _THICKNESS * voxel_size + _SLACK * distance,
    )
    passed = is_close & (beyond * cosine > thickness) & (distance >= view.nearest)
    cast = passed, is_close & (jnp.abs(beyond) < thickness), passed & ~is_occupied, is_occupied
    return tally + sum(jnp.where(own, 1 << 8 * byte, 0) for byte, own in enumerate(cast))


def votes_of(tally: Any) -> Votes:
    """The counts in a tally, of NumPy or JAX."""
    return Votes._make(tally >> 8 * byte & 255 for byte in range(4))


def _cells(p: Vec, n: Vec, voxel_size: Array) -> Array:
    """Level surfaces have cells of their own, so that the ground does not vouch for what is on it."""
    x, y, z = (jnp.floor(along * (1 / (_CELL * voxel_size))) for along in p)
    return _indices((jnp.abs(n.z) > _LEVEL) + 2 * (x + 181 * (y + 181 * z))) & (_CELLS - 1)


def _pixels(p: Vec, inverse: Array, rows: Array) -> Array:
    """Columns follow y / (|x| + |y|), which grows with the azimuth and costs far less."""
    row = jnp.clip((p.z * inverse - rows[0]) * rows[1], 0, ROWS - 1)
    across = p.y / (jnp.abs(p.x) + jnp.abs(p.y) + 1e-9)
    column = jnp.where(p.x < 0, 3 - across, 1 + across) * (COLUMNS / 4)
    return _indices(jnp.floor(row) * COLUMNS + jnp.floor(jnp.clip(column, 0, COLUMNS - 1)))


def _indices(whole: Array) -> Array:
    """A CPU's scatter is a scalar loop, which would otherwise take in all of this arithmetic."""
    return stored(whole).astype(jnp.int32)


def _looked_up(view: View, pixels: Array, cells: Array) -> tuple[Array, Array]:
    """So is a gather. XLA fuses nothing into a branch, and this needless one halves a vote's time."""
    return jax.lax.cond(
        view.rows[1] > 0,
        lambda: (view.image.take(pixels, mode="clip"), view.occupied.take(cells, mode="clip")),
        lambda: (jnp.full(pixels.shape, jnp.inf, view.image.dtype), jnp.zeros(cells.shape, bool)),
    )


def _nearest(image: Array, axis: int, way: int, steps: tuple[int, ...]) -> Array:
    """The first finite value to one side of each pixel."""
    found = _shifted(image, axis, way)
    for step in steps:
        found = _kept(jnp.where(found < jnp.inf, found, _shifted(found, axis, way * step)))
    return found


def _shifted(image: Array, axis: int, by: int) -> Array:
    edges = [(by, -by, 0) if k == axis else (0, 0, 0) for k in range(2)]
    return jax.lax.pad(image, jnp.float32(jnp.inf), edges)


def _kept(image: Array) -> Array:
    """`vectors.stored`, for values that may be infinite."""
    return image / (1 + 0 * jnp.minimum(image, 1))
