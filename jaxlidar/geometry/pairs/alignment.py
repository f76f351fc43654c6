"""Registration of two surfaces: candidates, their refinement, and the evidence for the best one."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxlidar.geometry import gauss_newton, poses, surfaces
from jaxlidar.geometry.pairs import gicp, search
from jaxlidar.geometry.pairs.gicp import Noise
from jaxlidar.geometry.shapes import check_shapes
from jaxlidar.geometry.surfaces import Neighbours, Surface
from jaxlidar.geometry.vectors import dot, matmul

# Lengths here are in voxels.
PIXEL = 3.0  # of the search's images
SIDE = 128  # their pixels
DISTINCT = 3.0  # poses that move the points by less are one pose

_LEAST_SUPPORT, _LEAST_LEAD, _MOST_RIVALRY = 0.12, 0.08, 0.6
_LEAST_UNRIVALLED = 0.25  # support where no far rivals were sought; two streets can reach 0.17
_MOST_UNCERTAINTY = 0.5

_CANDIDATES, _FINALISTS = 24, 5
_COARSE = Noise(across=np.array([3, 3, 2, 2, 1.5, 1]), along=np.array([6, 6, 5, 4, 4, 3]))
_MIDDLE = Noise(across=np.array([1, 1, 0.7, 0.5, 0.4, 0.3]), along=np.array([3, 3, 3, 2, 2, 2]))
_FINE = Noise(across=np.array([0.3, 0.2, 0.2, 0.15, 0.15, 0.15]), along=np.full(6, 2))
_LOOSE, _TIGHT = Noise(across=0.7, along=3.0), Noise(across=0.25, along=2.0)
_BLOCK = 12.0  # within which errors are alike
_ROUGH = 0.05  # what a rough point says about each direction, where a plane says 1 about its normal


class SurfaceRegistration(NamedTuple):
    """A pose and the evidence for it.

    Attributes:
      pose: target_from_source.
      covariance: of a twist in the target's axes that rotates about the aligned source's centroid.
      trusted: whether the support is enough and well ahead of the rival's, and the uncertainty small.
      overlap: the share of the source that lies on the target.
      support: that share among the surfaces that face the least supported direction.
      rival_support: that of the best other pose, near or far.
      uncertainty: the standard deviation of the source's positions, in metres.
    """

    pose: Float[Array, "4 4"]
    covariance: Float[Array, "6 6"]
    trusted: Bool[Array, ""]
    overlap: Float[Array, ""]
    support: Float[Array, ""]
    rival_support: Float[Array, ""]
    uncertainty: Float[Array, ""]


def register_surfaces(
    source: Surface,
    target: Surface,
    voxel_size: Array | float,
    initial: Float[Array, "4 4"] | None = None,
) -> SurfaceRegistration:
    """Registers two clouds with normals, each downsampled to about `voxel_size`.

    With no `initial` pose it tries every heading, and shifts of up to 190 voxels between the centroids;
    each cloud's z must then be within 40 degrees of up. It suits a source of 100 voxels in radius.
    """
    for name, (points, normals, valid) in {"source": source, "target": target}.items():
        parts = {"points": (points, "n 3"), "normals": (normals, "n 3"), "valid": (valid, "n")}
        check_shapes(**{f"{name}.{key}": part for key, part in parts.items()})
    check_shapes(initial=(initial, "4 4"))
    size, source, target = jnp.asarray(voxel_size), *map(surfaces.cleaned, (source, target))
    found, far = finalists(source, target, size, first_poses(source, target, size, initial))
    best = finished(source, target, size, found[jnp.argmax(far)])
    gaps = jnp.linalg.norm(_landmarks(source, found) - _landmarks(source, best.pose[None]), axis=1)
    rival = jnp.maximum(jnp.max(far * (gaps > DISTINCT * size)), best.rival_support)
    against = doubts(best.support, rival, best.uncertainty / size, searched=initial is None)
    return best._replace(trusted=~jnp.stack([*against.values()]).any(), rival_support=rival)


def first_poses(
    source: Surface, target: Surface, size: Array, initial: Float[Array, "4 4"] | None
) -> Float[Array, "k 4 4"]:
    """Candidates for target_from_source, from a search or around a guess."""
    if initial is None:
        return search.candidates(source, target, PIXEL * size, SIDE, _CANDIDATES)
    return _around(initial, source, size)


def finalists(
    source: Surface, target: Surface, size: Array, starts: Float[Array, "k 4 4"]
) -> tuple[Float[Array, "f 4 4"], Float[Array, " f"]]:
    """Refines ever fewer candidates on ever more points. Gives the last few, and their supports."""
    table = surfaces.neighbours(target, (size, 4 * size))
    few, some = (surfaces.sample(source, _leverage(source), count) for count in (256, 1024))

    def refined(points: Surface, starts: Array, schedule: Noise) -> Array:
        return jax.lax.map(lambda s: gicp.refine(points, table, s, _scaled(schedule, size)), starts)

    found = refined(few, starts, _COARSE)
    places, loose = _landmarks(source, found) / (DISTINCT * size), _scaled(_LOOSE, size)
    found = found[search.distinct(_supports(some, table, found, loose), places, _FINALISTS)]
    found = refined(some, found, _MIDDLE)
    return found, _supports(source, table, found, _scaled(_TIGHT, size))


def finished(
    source: Surface, target: Surface, size: Array, pose: Float[Array, "4 4"]
) -> SurfaceRegistration:
    """Refines the best finalist on all points. Its rivals here are only the poses close by."""
    table = surfaces.neighbours(target, (size, 4 * size))
    pose = poses.orthonormalize(gicp.refine(source, table, pose, _scaled(_FINE, size)))
    placed, noise = surfaces.moved(pose, source), _scaled(_TIGHT, size)
    some = surfaces.sample(source, _leverage(source), 1024)
    covariance = gicp.covariance(some, table, pose, noise, _BLOCK * size)
    nearby = poses.compose(_least_certain(covariance, placed, 2 * DISTINCT * size), pose)
    supports = _supports(source, table, jnp.vstack([pose[None], nearby]), noise)
    uncertainty = jnp.nan_to_num(gicp.uncertainty(covariance, placed), nan=jnp.inf, posinf=jnp.inf)
    fits = placed.valid & (gicp.paired(placed, table).fit(noise) > 0.3)
    against = doubts(supports[0], supports[1:].max(), uncertainty / size, searched=False)
    return SurfaceRegistration(
        pose=pose,
        covariance=covariance,
        trusted=~jnp.stack([*against.values()]).any(),
        overlap=fits.sum() / jnp.maximum(source.valid.sum(), 1),
        support=supports[0],
        rival_support=supports[1:].max(),
        uncertainty=uncertainty,
    )


def doubts(support: Any, rival_support: Any, uncertainty: Any, *, searched: bool) -> dict[str, Any]:
    """Whether each reason not to trust a pose holds. The uncertainty is in voxels."""
    return {
        "poor_fit": support < (_LEAST_SUPPORT if searched else _LEAST_UNRIVALLED),
        "ambiguous": (support - rival_support < _LEAST_LEAD)
        | (rival_support > _MOST_RIVALRY * support),
        "uncertain": uncertainty > _MOST_UNCERTAINTY,
    }


def _scaled(noise: Noise, size: Array) -> Noise:
    return Noise(across=noise.across * size, along=noise.along * size)


def _facing(normals: Float[Array, "n 3"], weights: Float[Array, " n"]) -> Float[Array, "3 3"]:
    """The information on translation in weighted points."""
    rough = jnp.sum(weights * (1 - dot(normals, normals)))
    return matmul(normals.T * weights, normals) + _ROUGH * rough * jnp.eye(3)


def _leverage(surface: Surface) -> Float[Array, " n"]:
    """High where few other points face the same way, so that the ground does not fill a sample."""
    scatter = _facing(surface.normals, surface.valid / jnp.maximum(surface.valid.sum(), 1))
    inverse, normals = jnp.linalg.inv(scatter + 0.02 * jnp.eye(3)), surface.normals
    return dot(matmul(normals, inverse), normals) + 2 * (1 - dot(normals, normals))


def _supports(source: Surface, target: Neighbours, found: Array, noise: Noise) -> Array:
    return jax.lax.map(lambda pose: _support(source, target, pose, noise), found)


def _support(source: Surface, target: Neighbours, pose: Array, noise: Noise) -> Float[Array, ""]:
    """Of the information on translation, the share in points that fit, in the worst direction."""
    placed = surfaces.moved(pose, source)
    fits = gicp.paired(placed, target).fit(noise) * placed.valid
    # Ten points that never fit keep a direction with next to no surfaces from being well supported.
    whole = _facing(placed.normals, placed.valid * 1.0) + 10 * jnp.eye(3)
    whitening = jnp.linalg.inv(jnp.linalg.cholesky(whole))
    shares = matmul(whitening, matmul(_facing(placed.normals, fits), whitening.T))
    return jnp.fmax(jnp.linalg.eigvalsh(shares)[0], 0)


def _landmarks(source: Surface, found: Float[Array, "k 4 4"]) -> Float[Array, "k 12"]:
    """For each pose, a vector whose distance to another's is the RMS distance between their points."""
    middle = surfaces.centroid(source)
    values, axes = jnp.linalg.eigh(surfaces.spread(source))
    turned = matmul(found[:, :3, :3], axes * jnp.sqrt(jnp.maximum(values, 0)))
    return jnp.column_stack([poses.transform(found, middle), turned.reshape(-1, 9)])


def _around(initial: Array, source: Surface, size: Array) -> Float[Array, "k 4 4"]:
    """The guess, and poses shifted and turned from it in the plane of the source's greatest extent."""
    up, *level = jnp.linalg.eigh(surfaces.spread(source))[1].T
    turns = [(0, 0, angle) for angle in (0, -0.1, 0.1, -0.2, 0.2, -0.3, 0.3)]
    bearings = 2.4 * np.arange(_CANDIDATES - len(turns))  # a sunflower's spiral
    radii = np.linspace(3, 12, len(bearings))
    shifts = np.column_stack([radii * np.cos(bearings), radii * np.sin(bearings), 0 * radii])
    steps = jnp.asarray(np.vstack([turns, shifts]))
    twists = jnp.column_stack([size * matmul(steps[:, :2], jnp.stack(level)), steps[:, 2:] * up])
    return poses.compose(
        initial, jax.vmap(poses.about, (None, 0))(surfaces.centroid(source), twists)
    )


def _least_certain(covariance: Array, placed: Surface, length: Array) -> Float[Array, "6 4 4"]:
    """Motions by about `length` each way along the covariance's three longest axes."""
    extent = gauss_newton.extent_of(placed)
    middle, scale = extent.centroid, gicp.to_radians(extent)
    axes = jnp.linalg.eigh(covariance / scale / scale[:, None])[1].T[3:]
    return jax.vmap(poses.about, (None, 0))(middle, jnp.vstack([axes, -axes]) * scale * length)
