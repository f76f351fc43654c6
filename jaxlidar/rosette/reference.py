"""Eq. 9: the reference that each scan is matched against, and is then aggregated with."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxlidar.geometry.vectors import dot, matmul
from jaxlidar.rosette.objects import Boxes
from jaxlidar.rosette.pairs import Description, PairResult, match_boxes, register_pair

_MOST_OBJECTS = 64


class Reference(NamedTuple):
    """The wall and the objects of all scans so far, as seen from the latest.

    Attributes:
      description: its boxes are each object's mean box.
      sightings: the scans in each of those means.
    """

    description: Description
    sightings: Float[Array, " most"]


@jax.jit
def init(first: Description) -> Reference:
    """The first scan as the reference."""

    def grown(field: Array) -> Array:
        return (
            jnp.zeros_like(field, shape=(_MOST_OBJECTS, *field.shape[1:]))
            .at[: len(field)]
            .set(field)
        )

    boxes = jax.tree.map(grown, first.boxes)
    return Reference(first._replace(boxes=boxes), jnp.where(boxes.valid, jnp.ones(()), 0))


@jax.jit
def step(reference: Reference, scan: Description) -> tuple[Reference, PairResult]:
    """One pass of Algorithm 1: the new reference, and the scan's pose as previous_from_current.

    Where an assumption fails, the scan alone is the new reference. Of over 64 objects, those
    farthest along the wall from the sensor are forgotten.
    """
    result = register_pair(reference.description, scan)
    old, new = reference.description.boxes, scan.boxes
    matched, shift = match_boxes(reference.description, scan)
    linked = ~(result.no_wall | result.another_wall | result.no_objects)
    seen = matched.any(axis=1)
    sightings, shares = (
        reference.sightings + seen,
        matched / jnp.maximum(matched.sum(axis=1), 1)[:, None],
    )

    def averaged(before: Array, now: Array) -> Array:
        return before + (matmul(shares, now) - before) * (seen / jnp.maximum(sightings, 1))[:, None]

    known = Boxes(
        centres=averaged(old.centres - shift.at[0].set(0), new.centres),  # Eq. 8
        sizes=averaged(old.sizes, new.sizes),
        valid=old.valid & linked,
    )
    added = new._replace(valid=new.valid & ~(matched.any(axis=0) & linked))
    boxes = jax.tree.map(lambda *parts: jnp.concatenate(parts), known, added)  # Eq. 9
    sightings = jnp.concatenate([sightings, jnp.ones(len(new.valid))])
    aside = boxes.centres.at[:, 0].set(0)
    _, kept = jax.lax.top_k(jnp.where(boxes.valid, -dot(aside, aside), -jnp.inf), _MOST_OBJECTS)
    boxes = jax.tree.map(lambda field: field[kept], boxes)
    return Reference(scan._replace(boxes=boxes), sightings[kept]), result
