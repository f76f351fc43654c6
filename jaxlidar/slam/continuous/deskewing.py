"""Undoes the sensor's motion during a sweep.

A sweep's motion is a polynomial in the phase. Row k of its coefficients multiplies phase ** (k + 1),
and holds a position and a rotation vector, both in the sensor's frame at phase zero.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxlidar.geometry import poses
from jaxlidar.geometry.shapes import check_shapes
from jaxlidar.geometry.vectors import Vec, stacked, stored

DEGREE = 5

SweepMotion = Float[Array, "degree 6"]


def deskew(
    points: Float[Array, "n 3"],
    normals: Float[Array, "n 3"],
    phases: Float[Array, " n"],
    motion: Float[Array, "4 4"],
) -> tuple[Float[Array, "n 3"], Float[Array, "n 3"]]:
    """Points and normals in the frame of phase zero, at constant velocity.

    Args:
      points: each in the sensor's frame at its own moment.
      normals: likewise.
      phases: those moments, in units of the time that `motion` takes.
      motion: before_from_after.
    """
    check_shapes(
        points=(points, "n 3"),
        normals=(normals, "n 3"),
        phases=(phases, "n"),
        motion=(motion, "4 4"),
    )
    return deskewed(points, normals, phases, steady(poses.log(motion)))


def steady(twist: Float[Array, " 6"]) -> SweepMotion:
    """The sweep of a constant twist for each unit of phase: the series of `poses.exp`."""
    rows, shift = [twist], twist[:3]
    for power in range(2, DEGREE + 1):
        shift = jnp.cross(twist[3:], shift) / power
        rows.append(jnp.pad(shift, (0, 3)))
    return jnp.stack(rows)


def deskewed(
    points: Float[Array, "n 3"],
    normals: Float[Array, "n 3"],
    phases: Float[Array, " n"],
    sweep: SweepMotion,
) -> tuple[Float[Array, "n 3"], Float[Array, "n 3"]]:
    """Points and normals, each in the sensor's frame at its own phase, in that of phase zero."""
    shift, turn = _at(phases, sweep)
    return _as_arrays(_turned(Vec.of(points), turn) + shift, _turned(Vec.of(normals), turn))


def skewed(
    points: Float[Array, "n 3"],
    normals: Float[Array, "n 3"],
    phases: Float[Array, " n"],
    sweep: SweepMotion,
) -> tuple[Float[Array, "n 3"], Float[Array, "n 3"]]:
    """The inverse of `deskewed`."""
    shift, turn = _at(phases, sweep)
    back = turn * -1.0
    return _as_arrays(_turned(Vec.of(points) - shift, back), _turned(Vec.of(normals), back))


def unsheared(
    points: Float[Array, "n 3"],
    normals: Float[Array, "n 3"],
    phases: Float[Array, " n"],
    valid: Bool[Array, " n"],
    sweep: SweepMotion,
) -> Float[Array, "n 3"]:
    """Normals from a spinning sensor's grid, without the shear that motion puts between its columns.

    A surface that moves at u appears with the normal n + (n . u) grad(phase). Rows follow the beams,
    so neighbours show how the phase grows with the azimuth. The result is still to be `deskewed`.
    """
    p, n = Vec.of(points), Vec.of(normals)
    turns, gains = jnp.diff(jnp.arctan2(p.y, p.x)), jnp.diff(phases)
    is_neighbour = valid[1:] & valid[:-1] & (jnp.abs(turns) < 0.2) & (jnp.abs(gains) < 0.05)
    turns = jnp.where(is_neighbour, turns, 0.0)
    rate = jnp.sum(turns * jnp.where(is_neighbour, gains, 0.0)) / (jnp.sum(turns**2) + 1e-6)
    gradient = Vec(-p.y, p.x, 0 * p.z) * (rate / (p.x**2 + p.y**2 + 0.01 * p.z**2 + 1e-6))
    rates = [sweep[0, axis] + 2 * sweep[1, axis] * phases for axis in range(6)]
    speed = n.dot(Vec(*rates[:3]) + Vec(*rates[3:]).cross(p))
    return stacked(*(n - gradient * speed).unit())


def _as_arrays(points: Vec, normals: Vec) -> tuple[Array, Array]:
    return stacked(*stored(points)), stacked(*stored(normals))


def _at(phases: Array, sweep: SweepMotion) -> tuple[Vec, Vec]:
    """The sensor's position and rotation vector at each phase, by Horner's rule."""
    sweep, values = stored(sweep), [jnp.zeros_like(phases)] * 6
    for row in sweep[::-1]:
        values = [(value + row[axis]) * phases for axis, value in enumerate(values)]
    return stored((Vec(*values[:3]), Vec(*values[3:])))


def _turned(vectors: Vec, turn: Vec) -> Vec:
    """Rodrigues' formula as a series, which is exact to float32 for the turn of half a sweep."""
    squared, once = turn.dot(turn), turn.cross(vectors)
    sine, cosine = 1 - squared / 6 + squared**2 / 120, 1 / 2 - squared / 24 + squared**2 / 720
    return vectors + once * sine + turn.cross(once) * cosine
