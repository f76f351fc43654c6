"""The point cloud that every reader returns and every writer takes."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxlidar.errors import InputError

# Spellings of a normal's components in PLY, PCD and LAS files.
_NORMAL_NAMES = (
    ("nx", "ny", "nz"),
    ("normal_x", "normal_y", "normal_z"),
    ("normalx", "normaly", "normalz"),
)
_AT_ONCE = 1 << 16  # points; a large map has no room for its temporaries
_FLOAT32_TOLERANCE = 2e-5  # metres that storing a coordinate in four bytes may cost
_FARTHEST = 1e12  # metres; drivers mark a miss with FLT_MAX as well as with inf
NO_VIEWPOINT = (0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0)
_MOST_COLUMNS = 32  # of three or four points; more are the points of three or four rows


class Station(NamedTuple):
    """One of the scans that follow each other in a joined cloud."""

    rows: int
    shape: tuple[int, int] | None
    viewpoint: tuple[float, ...]


class Layout(NamedTuple):
    """How a file held its columns."""

    order: tuple[str, ...]
    coordinates: np.dtype
    plain: bool  # an array with no names


@dataclasses.dataclass(frozen=True, eq=False)
class Cloud:
    """Points and their attributes, in the order of their file.

    Rows with no return (zeros or NaN) keep their place; `valid` marks the others.

    Attributes:
      points: (N, 3) float64, in metres.
      fields: the other attributes by name, each with N rows.
      normals: (N, 3) unit normals, zero where a point has none; or None.
      shape: (H, W) if the N rows are an organized cloud stored row by row; or None.
      name: where the cloud came from, for messages.
      metadata: what a format stores beside the points, kept so that it can be written back:
        `layout` (the fields' order and the coordinates' type), `units` (metres in the file's
        unit of x, y and z, if stated), `viewpoint` (x, y, z, qw, qx, qy, qz) with `viewpoint_is`
        (`applied` unless it says `unapplied` or `auto`), `stations` (of a cloud that joins
        several scans), `pcd_doubles`, `las_header`, `crs` (WKT, for LAS),
        `distortion` (why a LAS file's coordinates are no lengths), `npz`, `bin_fields`, `bin_type`,
        and `words` (a table's columns of text).
    """

    points: np.ndarray
    fields: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    normals: np.ndarray | None = None
    shape: tuple[int, int] | None = None
    name: str = "<array>"
    metadata: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        with np.errstate(invalid="ignore"):  # signalling NaNs in damaged files
            object.__setattr__(self, "points", np.asarray(self.points, np.float64))
        object.__setattr__(self, "fields", {k: np.asarray(v) for k, v in self.fields.items()})
        if self.points.ndim != 2 or self.points.shape[1] != 3:
            raise InputError(self.name, f"points must have shape (N, 3), not {self.points.shape}")
        if self.normals is not None and np.shape(self.normals) != self.points.shape:
            raise InputError(self.name, f"{np.shape(self.normals)} normals for {len(self)} points")
        if self.shape is not None and self.shape[0] * self.shape[1] != len(self):
            raise InputError(self.name, f"shape {self.shape} does not hold {len(self)} points")
        for name, values in self.fields.items():
            if values.shape[:1] != (len(self),):
                raise InputError(self.name, f"field {name!r} does not have {len(self)} rows")

    def __len__(self) -> int:
        return len(self.points)

    @property
    def valid(self) -> np.ndarray:
        """(N,) True where the sensor had a return."""
        return are_returns(self.distances)

    @property
    def distances(self) -> np.ndarray:
        """(N,) float32, of each point from the origin."""
        with np.errstate(over="ignore", invalid="ignore"):
            return np.sqrt(np.einsum("ni,ni->n", self.points, self.points).astype(np.float32))


def are_returns(distances: np.ndarray) -> np.ndarray:
    """Which points at these distances from the origin are no marks of a miss."""
    return (distances > 0) & (distances < _FARTHEST)


def as_cloud(data: Cloud | np.ndarray, name: str = "<array>") -> Cloud:
    """A cloud from an (N, 3+) or (H, W, 3+) array, or from one with fields x, y and z."""
    if isinstance(data, Cloud):
        return data
    array = np.asarray(data)
    if array.dtype.names:
        layout = array.shape
        columns = {key: array.reshape(-1)[key] for key in array.dtype.names}
    elif array.ndim == 2 and 3 <= len(array) <= 4 and array.shape[1] > _MOST_COLUMNS:
        raise InputError(
            name, f"has shape {array.shape}; transpose it, so that each point is a row"
        )
    elif array.ndim in (2, 3) and array.shape[-1] >= 3 and array.dtype.kind in "fiu":
        layout, rows = array.shape[:-1], array.reshape(-1, array.shape[-1])
        columns = dict(zip(plain_names(rows.shape[1]), rows.T, strict=True))
    else:
        raise InputError(
            name,
            f"holds {array.dtype} of shape {array.shape}; "
            "expected numbers of shape (N, 3+) or (H, W, 3+), or fields x, y, z",
        )
    shape = (layout[0], layout[1]) if len(layout) == 2 else None
    return from_columns(columns, name, shape, plain=not array.dtype.names)


def joined(parts: Sequence[Cloud], name: str) -> Cloud:
    """Several clouds as one, with what all of them have, and where each was seen from."""
    if len(parts) < 2:
        return parts[0] if parts else Cloud(np.zeros((0, 3)), name=name)
    shared = [key for key in parts[0].fields if all(key in part.fields for part in parts)]
    fields = {key: np.concatenate([part.fields[key] for part in parts]) for key in shared}
    normals = [part.normals for part in parts if part.normals is not None]
    metadata = {key: value for key, value in parts[0].metadata.items() if key == "units"}
    if any("viewpoint" in part.metadata for part in parts):
        metadata["stations"] = tuple(
            Station(len(part), part.shape, part.metadata.get("viewpoint", NO_VIEWPOINT))
            for part in parts
        )
    return Cloud(
        points=np.concatenate([part.points for part in parts]),
        fields=fields,
        normals=np.concatenate(normals) if len(normals) == len(parts) else None,
        name=name,
        metadata=metadata,
    )


def plain_names(count: int) -> list[str]:
    """The names given to the columns of an array that has none."""
    return ["x", "y", "z", *(f"column{i}" for i in range(3, count))]


def from_columns(
    columns: Mapping[str, np.ndarray],
    name: str,
    shape: tuple[int, int] | None = None,
    metadata: Mapping[str, Any] | None = None,
    plain: bool = False,
) -> Cloud:
    """A cloud from named columns, of which the coordinates and normals may be in any case."""
    fields = dict(columns)
    points = _take_vector(fields, ("x", "y", "z"))
    if points is None:
        raise InputError(name, f"has no numeric fields x, y and z (found: {', '.join(columns)})")
    normals = None
    for names in _NORMAL_NAMES:
        if normals is None:
            normals = _take_vector(fields, names)
    if shape is not None and min(shape) <= 1:
        shape = None
    layout = Layout(
        tuple(columns), next(v.dtype for k, v in columns.items() if k.lower() == "x"), plain
    )
    return Cloud(points, fields, normals, shape, name, {**(metadata or {}), "layout": layout})


def _take_vector(fields: dict[str, np.ndarray], names: tuple[str, str, str]) -> np.ndarray | None:
    """Removes three scalar columns from `fields` and returns them as (N, 3), if all are there."""
    spelling = {key.lower(): key for key in fields} | {key: key for key in names if key in fields}
    keys = [spelling[name] for name in names if name in spelling]
    if len(keys) < 3 or any(fields[k].ndim != 1 or fields[k].dtype.kind not in "fiu" for k in keys):
        return None
    # Each component stays contiguous: NumPy is several times faster on those than on triples.
    with np.errstate(invalid="ignore"):
        return np.array([fields.pop(key) for key in keys], np.float64).T


def to_columns(
    cloud: Cloud, normal_names: tuple[str, str, str], keep_doubles: bool = True
) -> dict[str, np.ndarray]:
    """Named columns for a writer, laid out as they were read; float32 only where it loses nothing."""
    layout = cloud.metadata.get("layout")
    tolerance = _FLOAT32_TOLERANCE / max(cloud.metadata.get("units", [1.0]))
    if layout is not None and layout.coordinates == np.float32:
        tolerance *= 20
    elif layout is not None and keep_doubles:
        tolerance = -1.0
    with np.errstate(over="ignore", invalid="ignore"):
        single = cloud.points.astype(np.float32)
        parts = (slice(first, first + _AT_ONCE) for first in range(0, len(cloud), _AT_ONCE))
        lossy = any(np.any(np.abs(single[rows] - cloud.points[rows]) > tolerance) for rows in parts)
    columns: dict[str, Any] = dict(zip("xyz", (cloud.points if lossy else single).T, strict=True))
    if cloud.normals is not None:
        columns.update(zip(normal_names, np.asarray(cloud.normals, np.float32).T, strict=True))
    for name, values in cloud.fields.items():
        columns[unused_name(name, columns)] = values
    order = [name if name in columns else name.lower() for name in layout.order] if layout else []
    return {name: columns[name] for name in (*order, *columns) if name in columns}


def unused_name(name: str, taken: Mapping[str, Any]) -> str:
    """`name`, with underscores added until it is not in `taken`."""
    while name in taken:
        name += "_"
    return name


def pack(columns: Mapping[str, np.ndarray]) -> np.ndarray:
    """Columns as one little-endian structured array with no padding."""
    dtype = [(k, v.dtype.newbyteorder("<"), v.shape[1:]) for k, v in columns.items()]
    records = np.empty(len(columns["x"]), dtype)
    for name, values in columns.items():
        records[name] = values
    return records
