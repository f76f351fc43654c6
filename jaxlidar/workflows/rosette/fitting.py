"""Fits the scan pattern of a Livox sensor to one scan, as its driver saved it."""

import dataclasses
import os
from typing import Any, Unpack

import jax
import numpy as np

from jaxlidar.beams.times import point_times
from jaxlidar.errors import InputError
from jaxlidar.io.cloud import Cloud
from jaxlidar.io.files import opened
from jaxlidar.io.formats.arrays import read_array
from jaxlidar.io.limits import bytes_left
from jaxlidar.io.sequence import read
from jaxlidar.keywords import RosetteFitKeywords, resolved
from jaxlidar.rosette import fit_prisms, timing
from jaxlidar.runtime.padding import padded
from jaxlidar.settings import ReadSettings, RosetteFitSettings
from jaxlidar.workflows.examination import in_sensor_frame
from jaxlidar.workflows.inputs import Scan, one_cloud

_FEWEST_POINTS, _MOST_POINTS = 1000, 1 << 20
_STRETCH = 2500  # samples that share their prisms' phases
_GOOD, _TRUSTED = 0.003, 0.015  # RMS error, as a share of the radius


@dataclasses.dataclass(frozen=True)
class RosetteFit:
    """A sensor's pattern.

    Attributes:
      prism_hz: the two rates; the first turns from +y to +z, and the second is negative.
      petals_per_second: their difference.
      fov_radius_deg: of the circular field of view.
      rms_deg: the residual over all `points`.
      amplitudes_deg: of f1, f2, 2 f1 - f2, 2 f2 - f1, 3 f1 - 2 f2 and 3 f2 - 2 f1.
      axis: the unit vector to the pattern's centre.
      rose_a: the amplitude a of the rose r = a cos(k theta), for each metre of distance.
      diameter_per_metre: twice that, which is the factor of the paper's Eq. 4.
      rose_k: the k of the rose that the prisms draw, with theta the bearing.
      paper_k: the paper's k, which is half of the petals in a second.
      points: the returns that were fitted.
      missing_samples: those between the first and the last that have no return.
      timing: `time field`, or `recovered` from the rays at the given sample rate.
      trusted: the model explains the points.
      rays_deg: (points, 2) the returns in order of time, as angles left of the axis and above it.
      model_deg: where the model puts them.
    """

    prism_hz: tuple[float, float]
    petals_per_second: float
    fov_radius_deg: float
    rms_deg: float
    amplitudes_deg: tuple[float, ...]
    axis: tuple[float, ...]
    rose_a: float
    diameter_per_metre: float
    rose_k: float
    paper_k: float
    points: int
    missing_samples: int
    timing: str
    trusted: bool
    rays_deg: np.ndarray = dataclasses.field(repr=False, compare=False)
    model_deg: np.ndarray = dataclasses.field(repr=False, compare=False)


def fit_rosette(
    scan: Scan,
    *,
    settings: RosetteFitSettings | None = None,
    **keywords: Unpack[RosetteFitKeywords],
) -> RosetteFit:
    """Fits a scan in firing order, or with times; or an (N, 2) table of azimuth and elevation.

    Keywords override `settings`.

    Raises:
      InputError: the cloud is no rosette, or has lost its order.
    """
    rate = resolved(RosetteFitSettings, settings, keywords).sample_rate
    cloud, _ = in_sensor_frame(scan_or_table(scan))
    if len(cloud) > _MOST_POINTS:  # ten seconds say as much about the prisms as an hour
        fields = {key: values[:_MOST_POINTS] for key, values in cloud.fields.items()}
        cloud = Cloud(cloud.points[:_MOST_POINTS], fields, name=cloud.name)
    rows, times = np.flatnonzero(cloud.valid), point_times(cloud)
    if len(rows) < _FEWEST_POINTS:
        raise InputError(cloud.name, f"has {len(rows)} returns; a fit takes {_FEWEST_POINTS}")
    rays = cloud.points[rows] / np.linalg.norm(cloud.points[rows], axis=1, keepdims=True)
    fits = []
    if times is not None:
        order = np.argsort(times[rows], kind="stable")
        rays, samples = rays[order], times[rows][order] * rate
        fits.append(
            _fit(
                rays, timing.Timing(samples, 0 * rows, timing.centres(rays)[0]), rate, "time field"
            )
        )
    if not fits or not fits[0].rms_deg < _GOOD * fits[0].fov_radius_deg:  # times may be a packet's
        # Two returns of one pulse share their ray.
        fresh = np.append(True, np.abs(np.diff(rays, axis=0)).max(axis=1) > 1e-6)
        found = (
            timing.recover_timing(rays[fresh], (rows - np.cumsum(~fresh))[fresh])
            if fresh.sum() > 100
            else None
        )
        if found is not None:
            pulse = np.cumsum(fresh) - 1
            fits.append(
                _fit(
                    rays,
                    timing.Timing(found.samples[pulse], found.restarts[pulse], found.axis),
                    rate,
                    "recovered",
                )
            )
    fits = [fit for fit in fits if fit.rms_deg < 0.2 * fit.fov_radius_deg < 15]
    if fits:
        return min(fits, key=lambda fit: fit.rms_deg)
    steps, spread = np.linalg.norm(np.diff(rays, axis=0), axis=1), np.std(rays, axis=0).max()
    if (
        times is None
        and np.median(steps) > 0.1 * spread
        and np.linalg.norm(rays.mean(axis=0)) > 0.7
    ):
        raise InputError(
            cloud.name,
            "has lost its firing order; use the scan as the driver saved it, before any filter",
        )
    raise InputError(
        cloud.name, "is no rosette: its rays do not follow two counter-rotating prisms"
    )


def scan_or_table(scan: Any, scan_index: int | None = None, **settings: Any) -> Cloud:
    """`read`, which also takes a table of azimuth and elevation."""
    name = os.fspath(scan) if isinstance(scan, str | os.PathLike) else "<array>"
    if name.lower().endswith(".npy"):
        with opened(name) as file:
            scan = read_array(file, bytes_left(file), name, ReadSettings(**settings))
    elif isinstance(scan, str | os.PathLike):
        return read(name, scan_index, **settings)
    if isinstance(scan, np.ndarray) and scan.shape[1:] == (2,) and scan.dtype.kind == "f":
        azimuth, elevation = scan.astype(float).T
        scan = np.column_stack([np.cos(azimuth), np.sin(azimuth), np.tan(elevation)])
    return one_cloud(scan, name)


def _fit(rays: np.ndarray, when: timing.Timing, rate: float, source: str) -> RosetteFit:
    _, stretches = np.unique(when.restarts * 1e6 + when.samples // _STRETCH, return_inverse=True)
    *arrays, numbers, valid = padded(rays, when.samples / rate, stretches, least=1 << 15)
    count = max(1 << int(stretches.max()).bit_length(), 64)
    found = jax.device_get(fit_prisms(*arrays, valid, when.axis, numbers.astype(np.int32), count))
    (first, second), (azimuth, elevation) = found.rates.tolist(), found.axis.tolist()
    radius, rms = float(found.radius), float(np.sqrt(np.sum(np.abs(found.misses) ** 2) / len(rays)))
    axis = np.cos(elevation) * np.array([np.cos(azimuth), np.sin(azimuth), np.tan(elevation)])
    return RosetteFit(
        prism_hz=(first, second),
        petals_per_second=first - second,
        fov_radius_deg=float(np.degrees(radius)),
        rms_deg=float(np.degrees(rms)),
        amplitudes_deg=tuple(np.degrees(np.abs(found.amplitudes)).tolist()),
        axis=tuple(axis.tolist()),
        rose_a=float(np.tan(radius)),
        diameter_per_metre=float(2 * np.tan(radius)),
        rose_k=abs((first - second) / (first + second or 1e-9)),
        paper_k=(first - second) / 2,
        points=len(rays),
        missing_samples=max(round(float(np.ptp(when.samples))) + 1 - len(rays), 0),
        timing=source,
        trusted=rms < _TRUSTED * radius,
        rays_deg=_in_degrees(found.beams[: len(rays)]),
        model_deg=_in_degrees((found.beams - found.misses)[: len(rays)]),
    )


def _in_degrees(beams: Any) -> np.ndarray:
    return np.degrees(np.column_stack([beams.real, beams.imag]))
