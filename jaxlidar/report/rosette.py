"""A picture of a fitted scan pattern."""

import numpy as np

from jaxlidar.report.figures import BLUE, GREY, ORANGE, Picture, panels, some_rows
from jaxlidar.workflows.rosette.fitting import RosetteFit

_SHOWN = 10_000  # returns: a tenth of a second


def rosette_figure(fit: RosetteFit) -> Picture:
    """The first returns with the fitted pattern through them, and the residuals of all."""
    figure, (rose, residual) = panels(2, 5.2)
    model = fit.model_deg[:_SHOWN].copy()
    at_gaps = np.linalg.norm(np.diff(model, axis=0), axis=1) > 0.1 * fit.fov_radius_deg
    model[1:][at_gaps] = np.nan
    rose.plot(*fit.rays_deg[:_SHOWN].T, ".", color=BLUE, markersize=3, label="returns")
    rose.plot(*model.T, color=ORANGE, linewidth=0.7, label="fit")
    rim = fit.fov_radius_deg * np.exp(1j * np.linspace(0, 2 * np.pi, 200))
    rose.plot(rim.real, rim.imag, ":", color=GREY, label=f"{fit.fov_radius_deg:.1f} deg")
    rose.set(xlabel="left of the axis (deg)", ylabel="up (deg)", aspect="equal")
    rose.invert_xaxis()
    rose.legend(loc="upper right", fontsize="small")

    rows = some_rows(fit.points, 30_000)
    errors = np.linalg.norm(fit.rays_deg[rows] - fit.model_deg[rows], axis=1)
    residual.plot(rows, errors, ".", color=BLUE, markersize=1.5, alpha=0.4)
    residual.axhline(fit.rms_deg, color=ORANGE, label=f"RMS {fit.rms_deg:.3f} deg")
    top = 5 * fit.rms_deg + 1e-6
    if len(beyond := rows[errors > top]):
        label = f"off the scale, up to {errors.max():.2g} deg"
        residual.plot(
            beyond, np.full(len(beyond), top), "^", color=GREY, clip_on=False, label=label
        )
    residual.set(xlabel="return, in order of time", ylabel="residual (deg)", ylim=(0, top))
    residual.legend(loc="center right")
    return figure
