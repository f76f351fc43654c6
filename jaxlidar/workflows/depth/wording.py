"""What the default calibration found, as a sentence."""

from typing import Any, NamedTuple

import numpy as np

from jaxlidar.workflows.depth.candidates import LEAST_EFFECT


class Findings(NamedTuple):
    """Of the best model that the patches show. Lengths are in metres RMS.

    Attributes:
      supported: held-out stretches bear it out.
      name: of its bias model, if it has one.
      size: of that bias.
      band: of that.
      gains: by what share of the loss it lowers that of each held-out stretch.
      beams: as in `result.json`.
      fitted_by: `published` or `optimiser`, if the weights are theirs.
      missed: if those fall short: the bias that the patches show, and how far they are from it.
      params: of a user's model.
    """

    supported: bool
    name: str | None
    size: float
    band: float
    gains: np.ndarray
    beams: dict[str, Any] | None
    fitted_by: str | None = None
    missed: tuple[float, float] | None = None
    params: Any = None


def verdict(found: Findings) -> str:
    """Says what the model has, or why it is zero."""
    published = found.fitted_by == "published"
    amount = f"{1e3 * found.size:.1f} ± {1e3 * found.band:.1f} mm RMS"
    fit = "the published method's fit" if published else "the best fit"
    if found.missed:
        shown, missed = 1e3 * np.array(found.missed)
        return (
            f"the model is zero: the patches show a bias of {shown:.1f} mm RMS, but {fit} misses it "
            f"by {missed:.1f} mm"
        ) + "; give the optimiser more steps or another learning rate" * (not published)
    if not found.supported:
        small = found.size < LEAST_EFFECT
        why = "is too small to matter" if small else "is not borne out by held-out stretches"
        return f"the data support no bias, so the model is zero: {fit} ({amount}) {why}"
    clauses = [_of_beams(found.beams)] if found.beams else []
    if found.name:
        clauses.insert(
            0, f"a bias of {amount} was found ({found.name}{', as published' * published})"
        )
    clauses.append(f"the model lowers the held-out loss by {100 * found.gains.sum():.1f}%")
    if found.beams and (hidden := found.beams["unrevealed"]):
        clauses.append(
            f"this motion does not reveal {hidden} of the combinations of beam offsets, which stay "
            "near zero within wide bands: tilt the sensor while recording to find them"
        )
    return "; ".join(clauses)


def _of_beams(beams: dict[str, Any]) -> str:
    kind = {
        "each": f"each of {beams['cones']} beams has its own offsets",
        "common": "all beams share one pair of offsets",
        "smooth": "the beams cannot be told apart, so their offsets are smooth in elevation",
    }[beams["fitted"]]
    return (
        f"{kind}, which move points by {1e3 * beams['rms_move']:.1f} mm RMS; in common, they are "
        f"{beams['common_elevation_deg']:+.3f} ± "
        f"{beams['common_elevation_band_deg']:.3f} degrees of elevation and "
        f"{1e3 * beams['common_range']:+.1f} ± {1e3 * beams['common_range_band']:.1f} mm of range"
    )
