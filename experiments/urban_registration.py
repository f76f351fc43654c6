"""The urban paper's Table I and Fig. 6 in a simulated town, and the same methods on real surveys."""

import dataclasses
import time
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from absl import app, flags
from matplotlib.figure import Figure

import jaxlidar
from jaxlidar.settings import UrbanSettings
from jaxlidar.workflows.downsampling import downsampled
from jaxlidar.workflows.urban.survey import inside
from lib import common, parameters, peers, urban_cases
from lib.urban_cases import Case

SEARCH = "auto, no initial pose"

Method = Callable[[Case], Any]


class Outcome(NamedTuple):
    """One method on one case."""

    metres: float
    degrees: float
    seconds: float
    trusted: bool | None
    gravity_deg: float
    uncertainty: float | None


def methods(points: np.ndarray, settings: UrbanSettings, timed: bool = False) -> dict[str, Method]:
    """Ours and the peers, each with the survey prepared; `timed` adds two for the benchmark.

    A peer returns a pose.
    """
    voxel, gate = settings.voxel_size, settings.max_distance
    survey = jaxlidar.Survey.prepare(points)
    thinned = downsampled(survey.tiles.points, voxel)
    tiles = type(survey.tiles)(thinned, survey.relief.corner, survey.relief.low.shape)
    target, shift = peers.small_gicp_target(thinned, voxel), np.zeros((4, 4))
    shift[:3, 3] = survey.origin

    def open3d(case: Case) -> np.ndarray:
        guess, reach = case.guess - shift, np.abs(case.points).max() + 10
        box = guess[:3, 3] - reach, guess[:3, 3] + reach
        return (
            peers.open3d_icp(case.points, inside(tiles.around(*box), *box), guess, voxel, gate)
            + shift
        )

    def ours(method: str) -> Method:
        return lambda case: jaxlidar.register_urban(
            case.points, survey, case.guess, method, settings=settings
        )

    def small_gicp(kind: str) -> Method:
        return lambda case: (
            shift
            + peers.small_gicp_align(
                np.asarray(case.points, float), target, case.guess - shift, voxel, gate, kind
            )
        )

    def with_new_edges(case: Case) -> Any:
        survey._edges.clear()
        return ours("icp2d")(case)

    for_timing = {"small_gicp ICP": small_gicp("ICP"), "icp2d, edges made anew": with_new_edges}
    return {
        **(for_timing if timed else {}),
        **{method: ours(method) for method in ("icp3d", "empc", "icp2d", "auto")},
        "small_gicp GICP": small_gicp("GICP"),
        "Open3D ICP": open3d,
        SEARCH: lambda case: jaxlidar.register_urban(case.points, survey, settings=settings),
    }


def outcome(method: Method, case: Case) -> Outcome:
    """Runs a method and measures it."""
    start = time.perf_counter()
    found = method(case)
    seconds, gravity = time.perf_counter() - start, getattr(found, "gravity", None)
    tilt = (
        np.nan if gravity is None else np.degrees(np.arccos(min(-gravity @ case.truth[2, :3], 1)))
    )
    errors = urban_cases.errors(found if isinstance(found, np.ndarray) else found.pose, case.truth)
    trusted, uncertainty = (getattr(found, name, None) for name in ("trusted", "uncertainty"))
    return Outcome(*errors, seconds, trusted, tilt, uncertainty)


def run(
    surveys: Iterable[tuple[np.ndarray, list[Case]]],
    settings: UrbanSettings,
    names: list[str] | None,
) -> dict[str, list[Outcome]]:
    """The named methods, or all, on every case."""
    outcomes: dict[str, list[Outcome]] = {}
    for points, cases in surveys:
        for name, method in methods(points, settings).items():
            if not names or ("search" if name == SEARCH else name.split()[0]) in names:
                outcomes.setdefault(name, []).extend(outcome(method, case) for case in cases)
    return outcomes


def table(outcomes: dict[str, list[Outcome]]) -> list[common.Row]:
    """Table I, and how often each method is right and knows it."""
    rows: list[common.Row] = []
    for name, found in outcomes.items():
        metres, degrees = np.array([o[:2] for o in found]).T
        flagged = None if found[0].trusted is None else np.array([not o.trusted for o in found])
        sure = [o.uncertainty for o in found if o.trusted and o.uncertainty is not None]
        rows.append(
            {
                "method": name,
                "mean (m)": metres.mean(),
                "std (m)": metres.std(),
                "max (m)": metres.max(),
                "mean (deg)": degrees.mean(),
                "max (deg)": degrees.max(),
                "within 0.5 m": f"{np.sum(metres < 0.5)}/{len(found)}",
                "flagged": None if flagged is None else int(flagged.sum()),
                "trusted but over 0.6 m off": None
                if flagged is None
                else int(np.sum(~flagged & (metres > 0.6))),
                "uncertainty of the trusted (m)": np.median(sure) if sure else None,
            }
        )
    return rows


def figure_6(tilts: dict[str, np.ndarray]) -> Figure:
    """The error of the gravity direction, scan by scan."""
    figure = Figure((10, 4), layout="constrained")
    axes = figure.subplots()
    for name, degrees in tilts.items():
        axes.plot(degrees, ".-", linewidth=0.6, label=f"{name}: mean {degrees.mean():.2f} deg")
    axes.set(title="Simulated: error of the gravity direction", xlabel="scan", ylabel="degrees")
    axes.legend()
    return figure


def main(_: list[str]) -> None:
    chosen = SETTINGS(), METHODS.value
    report, quick, seed = common.Report("urban_registration"), common.QUICK.value, common.SEED.value
    blocks, scans = (2, 2) if quick else (BLOCKS.value, SCANS.value)
    points, cases, walls = urban_cases.simulated(blocks, scans, seed)
    outcomes = run([(points, cases)], *chosen)
    report.table(
        f"Table I, simulated: {len(points)} points, {100 * walls:.1f}% on walls", table(outcomes)
    )
    tilts = {"before": np.degrees(np.arccos([case.truth[2, 2] for case in cases]))}
    for name, method in {"as published": "icp2d", "ground-aided": "auto"}.items():
        if method in outcomes:
            tilts[name] = np.array([o.gravity_deg for o in outcomes[method]])
    report.table(
        "Gravity, simulated",
        [{"": k, "mean (deg)": v.mean(), "max (deg)": v.max()} for k, v in tilts.items()],
    )
    report.figure("figure_6", figure_6(tilts))
    if not quick and (data := common.real_data()):
        report.table(
            "delft: 40 m parts of one strip",
            table(run(urban_cases.delft(data, PARTS.value, seed + 1), *chosen)),
        )
        report.table(
            "forest: from the ground, at 12 headings; errors are at its centroid",
            table(run([urban_cases.forest(data, 12, seed)], *chosen)),
        )


if __name__ == "__main__":  # the benchmark imports this file, and has flags of its own
    FIELDS = [field.name for field in dataclasses.fields(UrbanSettings) if field.name != "method"]
    SETTINGS = parameters.define_settings(UrbanSettings, FIELDS)
    METHODS = flags.DEFINE_list(
        "methods", None, "Some of icp3d, empc, icp2d, auto, search, small_gicp, Open3D."
    )
    BLOCKS = flags.DEFINE_integer("blocks", 16, "Blocks along a side of the simulated town.")
    SCANS = flags.DEFINE_integer("scans", 94, "Simulated street scans.")
    PARTS = flags.DEFINE_integer("parts", 12, "Parts of each real strip.")
    app.run(main)
