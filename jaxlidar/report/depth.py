"""Pictures of a calibration."""

from collections.abc import Callable

import numpy as np

from jaxlidar.depth.beams import Beams
from jaxlidar.report.figures import BLUE, GREY, ORANGE, Picture, panels, some_rows
from jaxlidar.workflows.depth.model import DepthModel
from jaxlidar.workflows.normals.estimation import local_planes

_HALF_SIZES = np.array([0.15, 4.0, 0.6])  # of a wall's section, in metres: across, along and up
_WALLS_TRIED = 150


def bias_figure(
    model: DepthModel, planted: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
) -> Picture:
    """The bias against the incidence angle with its 95% band, near and far; and a known one beside it."""
    figure, both = panels(2, 3.8, sharey=True)
    angles, (nearest, farthest) = (
        np.radians(np.linspace(0, 89, 90)),
        np.clip(model.depth_range, 1, 100),
    )
    for axes, share in zip(both, (0.3, 0.8), strict=True):
        depth = np.full(90, nearest * (farthest / nearest) ** share)
        bias, band = 1e3 * model.bias(depth, angles), 1e3 * model.band(depth, angles)
        axes.axhline(0, color=GREY, linewidth=0.6)
        axes.plot(np.degrees(angles), bias, color=BLUE, label="model")
        if np.isfinite(band).all():
            axes.fill_between(
                np.degrees(angles),
                bias - band,
                bias + band,
                color=BLUE,
                alpha=0.25,
                label="95% band",
            )
        if planted is not None:
            axes.plot(
                np.degrees(angles),
                1e3 * planted(depth, angles),
                "--",
                color=ORANGE,
                label="planted",
            )
        if model.angle_range[1] < angles[-1]:
            axes.axvspan(
                np.degrees(model.angle_range[1]), 90, color=GREY, alpha=0.15, label="not seen"
            )
        axes.set(
            title=f"at a depth of {depth[0]:.1f} m", xlabel="incidence angle (deg)", xlim=(0, 90)
        )
    both[0].set_ylabel("measured - true depth (mm)")
    low, high = both[0].get_ylim()
    both[0].set_ylim(min(low, -1), max(high, 1))  # or the zero model's axis would show rounding
    both[0].legend()
    return figure


def beams_figure(beams: Beams) -> Picture:
    """Each beam's offsets of elevation, range and azimuth, with their 95% bands."""
    figure, every = panels(np.shape(beams.offsets)[1], 3.8)
    elevations = np.degrees(beams.elevations)
    units = {"elevation (deg)": 180 / np.pi, "range (mm)": 1e3, "azimuth (deg)": 180 / np.pi}
    for k, (axes, (name, scale)) in enumerate(zip(every, units.items(), strict=False)):
        offsets, bands = (scale * np.asarray(table)[:, k] for table in (beams.offsets, beams.bands))
        axes.axhline(0, color=GREY, linewidth=0.6)
        axes.vlines(elevations, offsets - bands, offsets + bands, color=BLUE, alpha=0.3)
        axes.plot(elevations, offsets, ".", color=BLUE)
        axes.set(xlabel="beam's elevation (deg)", ylabel=f"measured - true {name}")
    return figure


def wall_figure(before: np.ndarray, after: np.ndarray) -> Picture:
    """The best-covered wall from above, in the same (N, 3) points before and after a correction."""
    figure, (*sections, profile) = panels(3, 3.8, sharey=True, width_ratios=(3, 3, 1.3))
    rows, axes = _best_wall(after)
    reach = 10.0
    for section, points, name, colour in zip(
        sections, (before, after), ("before", "after"), (ORANGE, BLUE), strict=True
    ):
        if not len(rows):
            section.set_title(f"{name}: no wall was found")
            continue
        across, along, up = ((points[rows] - np.median(points[rows], axis=0)) @ axes.T).T
        across = 1e3 * _off_plane(across, along, up)
        low, high = np.percentile(across, (16, 84))
        section.plot(along, across, ".", color=colour, markersize=1.5, alpha=0.5)
        section.set(title=f"{name}: 68% within {high - low:.0f} mm", xlabel="along the wall (m)")
        profile.hist(
            across,
            np.arange(-200, 201, 2.5),
            orientation="horizontal",
            histtype="step",
            color=colour,
        )
        reach = max(reach, 2.5 * (high - low))
    sections[0].set(ylabel="across the wall (mm)", ylim=(-reach, reach))
    profile.set_xlabel("points")
    return figure


def _best_wall(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows in a section of it, and its axes: across, along and up."""
    some = points[some_rows(len(points), 20_000)]
    if len(some) < 100:
        return np.zeros(0, int), np.eye(3)
    normals, variation = local_planes(some, 30, np.arange(min(len(some), 2000)))
    upright = np.flatnonzero(
        (np.abs(normals[:, 2]) < 0.3) & normals.any(axis=1) & (variation < 0.05)
    )
    best: tuple[float, np.ndarray, np.ndarray] = 0, np.full(3, np.inf), np.eye(3)
    for row in upright[:_WALLS_TRIED]:
        along = np.cross((0, 0, 1), normals[row])
        along /= np.linalg.norm(along)
        axes = np.array([normals[row], along, np.cross(normals[row], along)])
        offsets = np.abs((some - some[row]) @ axes.T)
        offsets = offsets[np.all(offsets < _HALF_SIZES, axis=1)]
        score = np.sum(np.where(offsets[:, 0] < 0.04, 1, -1))  # one with little clutter
        best = max(best, (score, some[row], axes), key=lambda candidate: candidate[0])
    with np.errstate(invalid="ignore"):
        return np.flatnonzero(
            np.all(np.abs((points - best[1]) @ best[2].T) < _HALF_SIZES, axis=1)
        ), best[2]


def _off_plane(across: np.ndarray, along: np.ndarray, up: np.ndarray) -> np.ndarray:
    terms, weights = np.column_stack([np.ones(len(up)), along, up]), np.ones(len(up))
    for _ in range(5):
        off = across - terms @ np.linalg.lstsq(terms * weights[:, None], across * weights)[0]
        weights = 1 / np.sqrt(1 + (off / (3 * np.median(np.abs(off)) + 1e-9)) ** 2)
    return off
