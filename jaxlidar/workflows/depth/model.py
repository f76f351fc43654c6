"""A fitted bias model, and `model.json`."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxlidar.depth.beams import Beams, beam_errors
from jaxlidar.depth.models import MODELS, Model, corrected_points, linearized, zero_weights
from jaxlidar.errors import InputError, OutputError
from jaxlidar.io.files import PathLike, opened
from jaxlidar.io.outputs.atomic import new_file
from jaxlidar.io.outputs.results import to_json
from jaxlidar.runtime.kernels import to_device

FORMAT_VERSION = 2  # a model that needs nothing of it is written as version 1

_MOST_CONES = 4096
_LARGEST_OFFSETS = (np.radians(5), 1.0)  # of a beam's elevation and range
_BEAM_KEYS = (
    "elevations",
    "heights",
    "elevation_offsets",
    "range_offsets",
    "elevation_bands",
    "range_bands",
)
_LARGEST_BIAS = 5.0  # metres; a file that claims more is damaged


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
      beams: each beam's elevation and range offset, if any were found.
    """

    function: Model = dataclasses.field(metadata={"static": True})
    weights: Any
    depth_range: tuple[float, float] = (0.0, 1e3)
    angle_range: tuple[float, float] = (0.0, np.pi / 2)
    covariance: np.ndarray | None = None
    beams: Beams | None = None

    @property
    def name(self) -> str:
        """`polynomial`, `scaled_polynomial`, `spline` or `custom`."""
        return next((name for name, known in MODELS.items() if known is self.function), "custom")

    @property
    def is_zero(self) -> bool:
        """Whether this is a named model that corrects nothing."""
        return self.name != "custom" and not np.any(self.weights) and self.beams is None

    def bias(self, depths: Any, angles: Any) -> np.ndarray:
        """Measured minus true depth, in metres."""
        return jax.device_get(
            _bias_and_slopes(*to_device((self, *np.broadcast_arrays(depths, angles))))[0]
        )

    def band(self, depths: Any, angles: Any) -> np.ndarray:
        """Half the width of the 95% confidence band around `bias`; NaN if it is not known."""
        depths, angles = np.broadcast_arrays(depths, angles)
        if self.covariance is None:
            return np.full(depths.shape, np.nan)
        slopes = jax.device_get(_bias_and_slopes(*to_device((self, depths, angles)))[1])
        from jaxlidar.depth.evidence import BAND  # SciPy would delay the start of `map`

        return BAND * np.sqrt(np.maximum(np.sum(slopes @ self.covariance * slopes, axis=-1), 0))

    def apply(self, points: Array, normals: Array) -> Array:
        """Corrected points; a pure function."""
        corrected = corrected_points(self.limited, self.weights, points, normals)
        return corrected if self.beams is None else corrected - beam_errors(self.beams, points)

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
        """Writes `model.json`."""
        if self.name == "custom":
            raise OutputError(path, "cannot hold a custom model; keep its function and `weights`")
        content = {
            "format_version": 1 if self.beams is None and self.name != "spline" else FORMAT_VERSION,
            "model": self.name,
            "weights": np.asarray(self.weights),
            "depth_range": self.depth_range,
            "angle_range": self.angle_range,
            "covariance": self.covariance,
            "curve": self.curve(),
        }
        if (beams := self.beams) is not None:
            columns = beams.elevations, beams.heights, *beams.offsets.T, *beams.bands.T
            content["beams"] = dict(zip(_BEAM_KEYS, map(np.asarray, columns), strict=True))
        with new_file(Path(path), overwrite) as file:
            file.write(to_json(content).encode())

    @classmethod
    def load(cls, path: PathLike) -> "DepthModel":
        """Reads `model.json`."""
        content = _document(path)
        if not isinstance(content.get("model"), str) or content["model"] not in MODELS:
            raise InputError(path, f"'model' must be one of {', '.join(MODELS)}")
        count = len(zero_weights(content["model"]))
        weights = _numbers(content, "weights", (count,), path)
        depths, angles = (_numbers(content, f"{x}_range", (2,), path) for x in ("depth", "angle"))
        if not (0 <= depths[0] <= depths[1] and 0 <= angles[0] <= angles[1] <= 1.571):
            raise InputError(path, "has a 'depth_range' or 'angle_range' that is no range")
        function = MODELS[content["model"]]
        tried: Any = np.linspace(0, angles[1], 32)
        largest = function(np.abs(weights), depths[1], tried)
        if not np.max(np.abs(largest)) <= _LARGEST_BIAS * max(depths[1] / 10, 1):
            raise InputError(path, "has 'weights' that would move points by many metres")
        known = content.get("covariance") is not None
        covariance = _numbers(content, "covariance", (count, count), path) if known else None
        ranges = tuple(depths.tolist()), tuple(angles.tolist())
        return cls(function, weights, *ranges, covariance, _beams(content.get("beams"), path))

    def limited(self, weights: Any, depths: Any, angles: Any) -> Array:
        """`function`, held at its value on the border of the ranges; a pure function."""
        limited = jnp.clip(depths, *self.depth_range), jnp.minimum(angles, self.angle_range[1])
        return self.function(weights, *limited)


@jax.jit
def _bias_and_slopes(model: DepthModel, depths: Array, angles: Array) -> tuple[Array, Array]:
    return linearized(model.limited, model.weights, depths, angles)


def as_model(model: DepthModel | PathLike) -> DepthModel:
    """A model as it is, or read from its file."""
    return model if isinstance(model, DepthModel) else DepthModel.load(model)


def _document(path: PathLike) -> dict[str, Any]:
    with opened(path) as file:
        try:
            content = json.loads(file.read(1 << 22))
        except (ValueError, RecursionError) as error:
            raise InputError(path, f"is not whole JSON ({error})") from error
    if not isinstance(content, dict) or type(content.get("format_version")) is not int:
        raise InputError(path, "is no model.json: it has no 'format_version'")
    if not 1 <= content["format_version"] <= FORMAT_VERSION:
        version = content["format_version"]
        raise InputError(
            path, f"has format_version {version}, not 1 or {FORMAT_VERSION}; upgrade jaxlidar"
        )
    return content


def _beams(content: Any, path: PathLike) -> Beams | None:
    if content is None:
        return None
    listed = content.get("elevations") if isinstance(content, dict) else None
    if not isinstance(listed, list) or not 2 <= len(listed) <= _MOST_CONES:
        raise InputError(path, f"'beams' must have from 2 to {_MOST_CONES} 'elevations'")
    table = np.column_stack([_numbers(content, key, (len(listed),), path) for key in _BEAM_KEYS])
    if np.any(np.diff(table[:, 0]) <= 0) or np.abs(table[:, 0]).max() >= np.pi / 2:
        raise InputError(path, "has 'elevations' that do not rise, or are not in radians")
    if np.any(np.abs(table[:, 1:4]) > (1.0, *_LARGEST_OFFSETS)):
        raise InputError(path, "has 'beams' with heights or offsets of over 1 m or 5 degrees")
    return Beams._make((table[:, 0], table[:, 1], table[:, 2:4], table[:, 4:]))


def _numbers(content: dict[str, Any], key: str, shape: tuple[int, ...], path: PathLike) -> Any:
    try:
        values = np.array(content.get(key))
    except ValueError:
        values = np.array(None)
    if values.shape != shape or values.dtype.kind not in "fi" or not np.isfinite(values).all():
        raise InputError(path, f"'{key}' must be {' x '.join(map(str, shape))} finite numbers")
    return values.astype(float)
