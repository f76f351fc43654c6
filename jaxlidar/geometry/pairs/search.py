"""Candidate poses with no guess: both clouds are levelled, and correlated as seen from above."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxlidar.geometry import correlation, poses, surfaces
from jaxlidar.geometry.surfaces import Surface
from jaxlidar.geometry.vectors import Vec, dot, matmul, unit

MAX_TILT = np.radians(40)  # of a cloud's z from its vertical
SOURCE_REACH = 48  # pixels from the source's centroid that take part

_HEADINGS = 72
_PEAKS_A_HEADING = 4
_HEIGHTS = 48  # pixels up and down that are tried
_STOREY = 0.7  # share of the best height's votes at which another is a candidate too
_FULL_PIXEL = 9.0  # upright points beyond which a pixel counts no more


def vertical(surface: Surface) -> Float[Array, " 3"]:
    """The direction near z along which, or across which, the most normals lie."""
    normals = surfaces.sample(surface, dot(surface.normals, surface.normals), 512).normals
    turns = np.arange(300)  # a sunflower's spiral covers the cap evenly
    tilts, bearings = MAX_TILT * np.sqrt(turns / len(turns)), turns * np.pi * (3 - np.sqrt(5))
    tried = np.array([*np.sin(tilts) * (np.cos(bearings), np.sin(bearings)), np.cos(tilts)]).T

    def shares(up: Array, width: float) -> tuple[Array, Array]:
        along = dot(normals, up) ** 2
        return jnp.exp((along - 1) / (2 * width**2)), jnp.exp(-along / width**2)

    floors, walls = shares(jnp.asarray(tried)[:, None], 0.1)
    # Any direction along one wall is across its normal, so walls count for less.
    up = jnp.asarray(tried)[jnp.argmax(jnp.sum(floors + 0.5 * walls, axis=1))]
    floors, walls = shares(up, 0.1)
    scatter = matmul(normals.T * (walls - floors), normals) - jnp.outer(up, up)
    up = jnp.linalg.eigh(scatter)[1][:, 0]
    return jnp.where(up[2] < 0, -up, up)


def candidates(
    source: Surface, target: Surface, pixel: Array, side: int, count: int
) -> Float[Array, "count 4 4"]:
    """The likeliest distinct target_from_source, within images of `side` pixels."""
    ours, theirs = (_levelling(surface) for surface in (source, target))
    source, target = surfaces.moved(ours, source), surfaces.moved(theirs, target)
    template = _upright(source, pixel, SOURCE_REACH, 1024)
    wanted = _spectra(*_upright(target, pixel, side // 2, side**2 // 4), side, 1.0)
    squared = np.fft.fftfreq(side)[:, None] ** 2 + np.fft.rfftfreq(side) ** 2
    # A band-pass: the blur forgives the step in heading, and dense places gain nothing.
    wanted *= np.float32(np.exp(-10 * squared) - np.exp(-200 * squared))

    headings = jnp.arange(_HEADINGS // 2) * (2 * np.pi / _HEADINGS)
    turned = functools.partial(_spectra, *template, side)
    scores, pixels, headings, _ = correlation.correlate(wanted, turned, headings, _PEAKS_A_HEADING)
    headings, pixels = jnp.repeat(headings, _PEAKS_A_HEADING), pixels.reshape(-1, 2)
    shifts = (pixels + side // 2) % side - side // 2
    places = jnp.column_stack([shifts / 3, 6 * jnp.cos(headings), 6 * jnp.sin(headings)])
    best = distinct(scores.ravel(), places, count)
    found = poses.exp(jnp.zeros((count, 6)).at[:, 5].set(headings[best]))
    found = found.at[:, :2, 3].set(shifts[best] * pixel)
    merits = _storeys(source, target, found, pixel) * jnp.fmax(scores.ravel()[best, None], 1e-9)
    rows, lifts = jnp.divmod(jax.lax.top_k(merits.ravel(), count)[1], merits.shape[1])
    found = found[rows].at[:, 2, 3].set((lifts - _HEIGHTS) * pixel)
    return poses.compose(poses.invert(theirs), poses.compose(found, ours))


def distinct(scores: Float[Array, " n"], places: Float[Array, "n d"], count: int) -> Array:
    """The rows of the best scores whose places are at least 1 apart; then others, if too few are."""

    def take(left: Array, _: None) -> tuple[Array, Array]:
        best = jnp.argmax(left)
        return jnp.where(jnp.sum((places - places[best]) ** 2, axis=1) < 1, -jnp.inf, left), best

    return jax.lax.scan(take, scores, length=count)[1]


def _levelling(surface: Surface) -> Float[Array, "4 4"]:
    """Turns the vertical to z, and puts the centroid at zero."""
    up = vertical(surface)
    left = unit(jnp.cross(up, jnp.eye(3)[0]))
    rotation = jnp.stack([jnp.cross(left, up), left, up])
    return poses.make_pose(rotation, -dot(rotation, surfaces.centroid(surface)))


def _upright(surface: Surface, pixel: Array, reach: int, count: int) -> tuple[Array, Array]:
    """Places in pixels, drawn from what stands upright; and their horizontal normals. Both are complex."""
    places, normals = surface.points[:, :2] / pixel, surface.normals
    weights = (1 - normals[:, 2] ** 2) ** 2 * (surface.valid & (jnp.abs(places).max(1) < reach))
    x, y = jnp.clip(places + reach, 0, 2 * reach - 1).astype(jnp.int32).T
    totals = jnp.zeros((2 * reach,) * 2).at[x, y].add(weights)[x, y] + 1
    rows = surfaces.drawn(weights * jnp.sqrt(jnp.minimum(totals, _FULL_PIXEL)) / totals, count)
    return jax.lax.complex(*places[rows].T), jax.lax.complex(*normals[rows, :2].T)


def _spectra(places: Array, normals: Array, side: int, turn: Array | float) -> Array:
    """Of three images: how much is upright, and the cosine and sine of twice its normals' bearing."""
    doubled = (normals * turn) ** 2
    values = jnp.stack([jnp.ones(len(places)), doubled.real, doubled.imag])
    return correlation.spectra(places * turn, values, side)


def _storeys(source: Surface, target: Surface, found: Array, pixel: Array) -> Array:
    """For each level pose and lift: 1 where the source meets most of the target, less on other storeys."""
    some, table = (
        surfaces.sample(source, source.valid * 1.0, 128),
        surfaces.neighbours(target, (pixel,)),
    )
    lifts = jnp.arange(-_HEIGHTS, _HEIGHTS + 1) * pixel

    def peaks(pose: Array) -> Array:
        points, normals, valid = surfaces.moved(pose, some)
        x, y, z = Vec.of(points)
        offsets, theirs = surfaces.nearest(table, Vec(x, y, z + lifts[:, None]))
        alike = theirs.dot(Vec.of(normals)) ** 2 + 0.1
        votes = valid * alike * jnp.maximum(1 - offsets.dot(offsets) / (1.5 * pixel) ** 2, 0)
        votes = votes.sum(axis=1) + 1e-6
        is_peak = (votes > jnp.roll(votes, 1)) & (votes >= jnp.roll(votes, -1))
        return votes / votes.max() * (is_peak & (votes > _STOREY * votes.max()))

    return jax.lax.map(peaks, found)
