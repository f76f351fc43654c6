"""Settings of depth calibration."""

import dataclasses

from jaxlidar.settings.fields import Checked, deskew_setting, setting


@dataclasses.dataclass(frozen=True, kw_only=True)
class CalibrationSettings(Checked):
    """For `calibrate`."""

    method: str = setting(
        "auto", "the one adjustment, or the paper's neighbourhoods", choices=("auto", "published")
    )
    model: str = setting(
        "auto",
        "the bias model; auto takes the best on held-out stretches",
        choices=("auto", "polynomial", "scaled_polynomial", "quartic", "spline"),
    )
    beams: bool = setting(True, "auto: also fit each beam's elevation, range and azimuth offset")
    pose_mode: str = setting(
        "scan",
        "one pose correction for each scan, each sequence or all (a mounting error), or none",
        choices=("scan", "sequence", "common", "none"),
    )
    deskew: str = deskew_setting()
    patch_size: float | None = setting(
        None, "auto: side of a patch in metres (default: from the ranges)", least=0.01, most=100
    )
    loss: str = setting(
        "min_eigenvalue",
        "published: Eq. 7, Eq. 8, or their ratio, as in the authors' code",
        choices=("min_eigenvalue", "trace", "normalized_eigenvalue"),
    )
    radius: float = setting(0.4, "published: of a neighbourhood, in metres", above=0, most=5)
    flatness: float = setting(
        0.25, "published: most for eigenvalue 1 over 2; 0.01 keeps corners out", above=0, most=1
    )
    max_variance: float | None = setting(
        None, "published: most for eigenvalue 1, in square metres, such as (radius / 8)^2", above=0
    )
    shadow_deg: float = setting(
        0.0,
        "published: drop points this nearly behind a neighbour; the authors take 5",
        least=0,
        most=45,
    )
    drop_uncorrected: bool = setting(False, "published: points with no normal are no neighbours")
    centres: int = setting(50_000, "published: most points tried as centres", least=100)
    steps: int = setting(100, "of the published method, or of your own model or optimiser", least=1)
    learning_rate: float = setting(1e-3, "published: of Adam", above=0)
    seed: int = setting(0, "published: seed of the thinning", least=0)
