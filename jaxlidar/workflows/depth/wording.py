"""What the default calibration found, as a sentence."""

from typing import Any, NamedTuple

from jaxlidar.depth.candidates import LEAST_EFFECT, Candidate


class Findings(NamedTuple):
    """Lengths are in metres RMS.

    Attributes:
      candidate: the best model that the patches show.
      name: of its bias model.
      bias: that model's, with its weights as they were fitted.
      missed: its distance from the candidate's curve.
      gain_percent: of the held-out loss.
      beams: as in `result.json`.
      fitted_by: `published` or `optimiser`, if the weights are theirs.
    """

    candidate: Candidate
    name: str
    bias: float
    missed: float
    gain_percent: float
    beams: dict[str, Any] | None
    fitted_by: str | None


def verdict(found: Findings, supported: bool) -> str:
    """Says what the model has, or why it is zero."""
    best, published = found.candidate, found.fitted_by == "published"
    amount = f"{1e3 * found.bias:.1f} ± {1e3 * best.of_curve.band:.1f} mm RMS"
    fit = "the published method's fit" if published else "the best fit"
    if not best.is_supported:
        small = found.bias < LEAST_EFFECT
        why = "is too small to matter" if small else "is not borne out by held-out patches"
        return f"the data support no bias, so the model is zero: {fit} ({amount}) {why}"
    if not supported:
        return (
            f"the model is zero: held-out patches show a bias of {1e3 * best.of_curve.size:.1f} mm "
            f"RMS, but {fit} misses it by {1e3 * found.missed:.1f} mm"
        ) + "; give the optimiser more steps or another learning rate" * (
            found.fitted_by == "optimiser"
        )
    clauses = [_of_beams(found.beams)] if found.beams else []
    if best.curve:
        how = f", {1e3 * found.missed:.1f} mm from the patches' curve" * bool(found.fitted_by)
        kind = f"{found.name}{', as published' * published}{how}"
        clauses.insert(0, f"a bias of {amount} was found ({kind})")
    clauses.append(f"the model lowers the held-out loss by {found.gain_percent:.1f}%")
    if hidden := best.hidden.shape[1]:
        clauses.append(
            f"this motion does not reveal {hidden} of the combinations of beam offsets, "
            "which stay at zero: tilt the sensor while recording to find them"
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
