"""A fitted model of a sensor, which `model.json` holds."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxlidar.depth import tables
from jaxlidar.depth.beams import Beams, beam_errors, displacements, error_directions
from jaxlidar.depth.models import (
    MODELS,
    Model,
    corrected_points,
    incidence_angles,
    linearized,
    polynomial,
    zero_weights,
)
from jaxlidar.depth.sensors import Features, Sensor
from jaxlidar.depth.tables import Table
from jaxlidar.errors import InputError, OutputError
from jaxlidar.geometry.vectors import Vec, stacked, unit
from jaxlidar.io.files import PathLike
from jaxlidar.io.outputs.atomic import new_file
from jaxlidar.io.outputs.results import to_json
from jaxlidar.runtime.kernels import to_device
from jaxlidar.runtime.padding import padded
from jaxlidar.workflows.depth import model_file

if TYPE_CHECKING:
    from jaxlidar.adjust.consistency import Measurements

_LARGEST_BIAS = 5.0  # metres; a file that claims more is damaged
_PROBES = 4096  # points at which a table is compared with its model
_CURVE_NODES = (65, 257)  # of the depths and angles at which a user's bias model is saved


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class DepthModel:
    """How much too long a sensor reads, by depth and incidence angle; and its beams' errors.

    Attributes:
      function: (weights, depths, angles) -> bias, such as `depth.polynomial`.
      weights: its parameters.
      depth_range: the depths that it was fitted on; beyond them it keeps its value at the border.
      angle_range: the same for angles, in radians; it is not limited towards zero.
      covariance: of the flattened weights, if it was estimated.
      beams: each beam's offsets, if any were found.
      table: a user's model over its inputs, which adds to the rest.
    """

    function: Model = dataclasses.field(metadata={"static": True})
    weights: Any
    depth_range: tuple[float, float] = (0.0, 1e3)
    angle_range: tuple[float, float] = (0.0, np.pi / 2)
    covariance: np.ndarray | None = None
    beams: Beams | None = None
    table: Table | None = None

    @classmethod
    def from_sensor(cls, sensor: Sensor, params: Any, data: "Measurements") -> "DepthModel":
        """`sensor(params, points, features)` as a table, over the inputs that `data` has."""

        @jax.jit
        def errors_at(inputs: Array) -> Array:
            points, features = tables.points_of(tuple(inputs.T))
            moves = Vec.of(points - sensor(params, points, features))
            ways = error_directions(Vec.of(points))
            return stacked(*(moves.dot(way) / (way.dot(way) + 1e-12) for way in ways))

        def on_the_host(inputs: np.ndarray) -> np.ndarray:
            return np.asarray(errors_at(padded(inputs.T)[0]), float)[: inputs.shape[1]]

        inputs = np.array(jax.jit(tables.inputs_of)(data.points, data.features), float)
        probes = inputs[:, np.random.default_rng(0).permutation(inputs.shape[1])[:_PROBES]]
        table = tables.tabulated(on_the_host, probes, np.array(data.cones[:2]))
        depths, angles = np.percentile(probes[[0, 3]], (0, 100), axis=1).T.tolist()
        return cls(polynomial, np.zeros(2), tuple(depths), tuple(angles), table=table)

    @property
    def name(self) -> str:
        """Of `function`: one that `calibrate --model` takes, or `custom`."""
        return next((name for name, known in MODELS.items() if known is self.function), "custom")

    @property
    def is_zero(self) -> bool:
        """Whether this is a named model that corrects nothing."""
        has_parts = self.beams is not None or self.table is not None
        return self.name != "custom" and not np.any(self.weights) and not has_parts

    def bias(self, depths: Any, angles: Any) -> np.ndarray:
        """Measured minus true depth, in metres. A table's other inputs are at their middle nodes."""
        return jax.device_get(_bias(*to_device((self, *np.broadcast_arrays(depths, angles)))))

    def slopes(self, depths: Any, angles: Any) -> np.ndarray:
        """Its derivatives by each flattened weight."""
        return jax.device_get(_slopes(*to_device((self, *np.broadcast_arrays(depths, angles)))))

    def band(self, depths: Any, angles: Any) -> np.ndarray:
        """Half the width of the 95% confidence band around `bias`; NaN if it is not known."""
        depths, angles = np.broadcast_arrays(depths, angles)
        if self.covariance is None:
            return np.full(depths.shape, np.nan)
        slopes = self.slopes(depths, angles)
        from jaxlidar.adjust.evidence import BAND  # SciPy would delay the start of `map`

        return BAND * np.sqrt(np.maximum(np.sum(slopes @ self.covariance * slopes, axis=-1), 0))

    def apply(self, points: Array, normals: Array, inputs: Array | None = None) -> Array:
        """Corrected points; a pure function. A table may need their (n, 2) intensities and times."""
        corrected = corrected_points(self.limited, self.weights, points, normals)
        if self.beams is not None:
            corrected -= beam_errors(self.beams, points)
        if self.table is None:
            return corrected
        inputs = jnp.zeros((*points.shape[:-1], 2)) if inputs is None else inputs
        angles = incidence_angles(unit(points), normals)
        return corrected - table_errors(self.table, points, angles, inputs)

    def curve(self) -> dict[str, Any]:
        """The bias and its band every five degrees, at 10 m or the nearest depth fitted."""
        depth, angles_deg = float(np.clip(10, *self.depth_range)), np.arange(0, 90, 5)
        at = depth, np.radians(angles_deg)
        return {
            "depth": depth,
            "angles_deg": angles_deg,
            "bias": self.bias(*at),
            "band": self.band(*at),
        }

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Writes `model.json`. A custom function is saved as a table over its ranges."""
        model = self._as_table(path) if self.name == "custom" else self
        ways = 0 if model.beams is None else model.beams.offsets.shape[1]
        is_third = ways > 2 or model.table is not None or model.name == "quartic"
        content = {
            "format_version": 3 if is_third else 2 if ways or model.name == "spline" else 1,
            "model": model.name,
            "weights": np.asarray(model.weights),
            "depth_range": self.depth_range,
            "angle_range": self.angle_range,
            "covariance": model.covariance,
            "curve": self.curve(),
        }
        if model.beams is not None:
            content["beams"] = model_file.beams_content(model.beams)
        if model.table is not None:
            if not np.isfinite(model.table.errors).all():
                raise OutputError(path, "cannot hold a model that is not finite within its ranges")
            content["table"] = model_file.table_content(model.table)
        with new_file(Path(path), overwrite) as file:
            file.write(to_json(content).encode())

    @classmethod
    def load(cls, path: PathLike) -> "DepthModel":
        """Reads `model.json`."""
        content = model_file.document(path)
        if not isinstance(content.get("model"), str) or content["model"] not in MODELS:
            raise InputError(path, f"'model' must be one of {', '.join(MODELS)}")
        count = len(zero_weights(content["model"]))
        weights = model_file.numbers(content, "weights", (count,), path)
        depths, angles = (
            model_file.numbers(content, f"{x}_range", (2,), path) for x in ("depth", "angle")
        )
        if not (0 <= depths[0] <= depths[1] and 0 <= angles[0] <= angles[1] <= 1.571):
            raise InputError(path, "has a 'depth_range' or 'angle_range' that is no range")
        function = MODELS[content["model"]]
        tried: Any = np.linspace(0, angles[1], 32)
        largest = function(np.abs(weights), depths[1], tried)
        if not np.max(np.abs(largest)) <= _LARGEST_BIAS * max(depths[1] / 10, 1):
            raise InputError(path, "has 'weights' that would move points by many metres")
        known = content.get("covariance") is not None
        covariance = (
            model_file.numbers(content, "covariance", (count, count), path) if known else None
        )
        ranges = tuple(depths.tolist()), tuple(angles.tolist())
        beams = model_file.read_beams(content.get("beams"), path)
        table = model_file.read_table(content.get("table"), path)
        return cls(function, weights, *ranges, covariance, beams, table)

    def limited(self, weights: Any, depths: Any, angles: Any) -> Array:
        """`function`, held at its value on the border of the ranges; a pure function."""
        limited = jnp.clip(depths, *self.depth_range), jnp.minimum(angles, self.angle_range[1])
        return self.function(weights, *limited)

    def _as_table(self, path: PathLike) -> "DepthModel":
        if self.table is not None:
            raise OutputError(path, "cannot hold both a custom function and a table")
        nearest, farthest = np.maximum(self.depth_range, (0.1, 0.2))
        nodes = [np.zeros(1) for _ in tables.INPUTS]
        nodes[0] = np.geomspace(nearest, max(farthest, 1.01 * nearest), _CURVE_NODES[0])
        nodes[3] = np.linspace(0, max(self.angle_range[1], 0.01), _CURVE_NODES[1])
        errors = np.zeros((*map(len, nodes), 3))
        depths, angles = np.meshgrid(nodes[0], nodes[3], indexing="ij")
        errors[..., 1] = self.bias(depths.ravel(), angles.ravel()).reshape(errors.shape[:-1])
        table = Table._make((tuple(nodes), errors, np.array([[-0.5, 0.5], [0, 0]])))
        return DepthModel(polynomial, np.zeros(2), beams=self.beams, table=table)


def table_errors(table: Table, points: Array, angles: Array, inputs: Array) -> Array:
    """Measured minus true positions. If the angle matters, a point with no normal stays."""
    beams = tables.nearest_cones(table.cones, points)
    features = Features(angles, beams, intensities=inputs[..., 0], times=inputs[..., 1])
    errors = tables.looked_up(table.nodes, table.errors, tables.inputs_of(points, features))
    is_known = (angles > 0) | (not table.depends_on("angle"))
    return displacements(points, errors * is_known[..., None])


@jax.jit
def _bias(model: DepthModel, depths: Array, angles: Array) -> Array:
    bias = model.limited(model.weights, depths, angles)
    if model.table is None:
        return bias
    inputs = [jnp.full_like(depths, own[len(own) // 2]) for own in model.table.nodes]
    inputs[0], inputs[3] = depths, angles
    return bias + tables.looked_up(model.table.nodes, model.table.errors, tuple(inputs))[..., 1]


@jax.jit
def _slopes(model: DepthModel, depths: Array, angles: Array) -> Array:
    return linearized(model.limited, model.weights, depths, angles)[1]


def as_model(model: DepthModel | PathLike) -> DepthModel:
    """A model as it is, or read from its file."""
    return model if isinstance(model, DepthModel) else DepthModel.load(model)
