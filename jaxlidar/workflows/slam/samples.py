"""A prepared scan's points on the device, and how they are thinned, corrected and deskewed."""

import dataclasses
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxlidar.depth.models import incidence_angles
from jaxlidar.depth.tables import Table
from jaxlidar.geometry.vectors import unit
from jaxlidar.normals import voxel_normals
from jaxlidar.runtime.kernels import kernel, to_device
from jaxlidar.slam.continuous.deskewing import deskewed, skewed, unsheared
from jaxlidar.workflows.depth.model import DepthModel, table_errors

ODOMETRY_POINTS = 8192


class Sample(NamedTuple):
    """Some of a scan's points, in the sensor frame; a normal is zero where there is none."""

    points: Float[Array, "n 3"]
    normals: Float[Array, "n 3"]
    valid: Bool[Array, " n"]


class Prepared(NamedTuple):
    """A scan ready for mapping.

    Attributes:
      name: its file, or its number.
      returns: how many it has.
      method: of its normals; None if it has too few points for any.
      dense: its sample for the map; None with `method`.
      sparse: its sample for the odometry.
      phases: of the points of both samples, if the scan is to be deskewed.
      middle: seconds from its stamp to the instant of phase zero.
      deskewing: why it has phases, or has none.
      voxel_size: of its normals, if it has phases and no grid.
      intensity_rgb: the intensity and colour of the dense sample, as in `maps.intensity_rgb`.
      first_azimuth: of its first return, where some drivers start a sweep.
      nearest: the range below which returns are left out of the samples.
      wheel_step: previous_from_current by the user's odometry, in its own frame.
    """

    name: str
    returns: int
    method: str | None
    dense: Sample | None
    sparse: Sample
    phases: tuple[np.ndarray, np.ndarray] | None = None
    middle: float = 0.0
    deskewing: str = ""
    voxel_size: float | None = None
    intensity_rgb: np.ndarray | None = None
    first_azimuth: float = 0.0
    nearest: float = 0.0
    wheel_step: np.ndarray | None = None


def thinned(dense: Sample) -> Sample:
    """As few of its points as the odometry takes."""
    points, normals, valid = jax.device_get(dense)
    rows = spread(valid - 1, np)
    return Sample(*jax.device_put((points[rows], normals[rows], rows >= 0)))


def corrected(sample: Sample, model: DepthModel | None) -> Sample:
    """The sample with a model's bias removed."""
    return sample if model is None else _placed(sample, None, model)


def with_true_normals(scan: Prepared, sweep: Array) -> Prepared:
    """The scan, still skewed, with the normals of its surfaces as they are once `sweep` is undone."""
    if scan.dense is None or scan.phases is None:
        return scan
    phases, size = to_device((scan.phases[0], scan.voxel_size))
    dense, sparse = _with_true_normals(scan.dense, phases, sweep, size)
    return scan._replace(dense=dense, sparse=sparse)


def straightened(scan: Prepared, sweep: np.ndarray) -> Sample | None:
    """The dense sample, deskewed by `sweep`, which is as in `slam.Info`."""
    dense = with_true_normals(scan, to_device(sweep)).dense
    return dense and placed_sample(dense, scan.phases and (scan.phases[0], sweep), None)


def placed_sample(
    sample: Sample, sweep: tuple[np.ndarray, np.ndarray] | None, model: DepthModel | None
) -> Sample:
    """Corrected by a `model` on the device, and then deskewed by `sweep`: its phases and its motion."""
    if sweep is None and model is None:
        return sample
    timing = sweep and tuple(np.asarray(array, np.float32) for array in sweep)
    return _placed(*jax.device_put((sample, timing)), model)


def placed(
    sample: Sample,
    sweep: tuple[Array, Array] | None,
    model: DepthModel | None,
    inputs: Array | None = None,
) -> Sample:
    """The pure function behind `placed_sample`. A table counts only with `inputs`; see `Preparer`."""
    if model is not None and inputs is None:
        model = dataclasses.replace(model, table=None)
    points = sample.points if model is None else model.apply(sample.points, sample.normals, inputs)
    if sweep is None:
        return sample._replace(points=points)
    return Sample(*deskewed(points, sample.normals, *sweep), sample.valid)


_placed = kernel(placed)


@kernel
def without_errors(table: Table, dense: Sample, inputs: Array) -> tuple[Sample, Sample]:
    """A dense sample corrected by a table, and the odometry's share of that."""
    angles = incidence_angles(unit(dense.points), dense.normals)
    points = dense.points - table_errors(table, dense.points, angles, inputs)
    return dense._replace(points=points), taken(points, dense.normals, spread(dense.valid - 1))


def spread(chosen: Any, xp: ModuleType = jnp) -> Any:
    """The places in a dense sample of the odometry's points, padded with -1; `xp` may be NumPy."""
    most = min(len(chosen), ODOMETRY_POINTS)
    count, steps = xp.sum(chosen >= 0), xp.arange(most)
    whole, rest = xp.divmod(xp.maximum(count, most), most)
    return xp.where(steps < count, steps * whole + steps * rest // most, -1)


@kernel
def _with_true_normals(
    dense: Sample, phases: Array, sweep: Array, voxel_size: Array | None
) -> tuple[Sample, Sample]:
    if voxel_size is None:
        normals = unsheared(dense.points, dense.normals, phases, dense.valid, sweep)
    else:
        points = deskewed(dense.points, dense.normals, phases, sweep)[0]
        normals = voxel_normals(points, dense.valid, voxel_size / 2).normals
        normals = skewed(points, normals, phases, sweep)[1]
    return dense._replace(normals=normals), taken(dense.points, normals, spread(dense.valid - 1))


def taken(points: Array, normals: Array, rows: Array) -> Sample:
    return Sample(
        jnp.take(points, rows, 0, mode="clip"), jnp.take(normals, rows, 0, mode="clip"), rows >= 0
    )
