"""Which columns of a pose table hold what: by its header first, then its values, and its width last."""

import itertools
from typing import Any

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.io.poses import header
from jaxlidar.io.poses.header import (
    ANGLES,
    MATRIX_3X4,
    MATRIX_4X4,
    POSITION,
    ROTATION,
    WXYZ,
    XYZW,
    Layout,
    layout_of,
)
from jaxlidar.io.poses.table import PoseTable, cells_of
from jaxlidar.io.text import with_units

COLUMNS_FLAG = "--pose-columns"
TOLERANCE = 0.02  # of a rotation; files printed to three decimals stay well inside it

_TRANSPOSED = tuple(np.reshape(MATRIX_4X4, (4, 4)).T.ravel().tolist())
_EUROC = ("time", *POSITION, *WXYZ)
_EUROC_WIDTH = 17  # velocities and biases follow the pose
_LEAST_TUMBLE = 0.15  # RMS spread of the z axis, in radians, that a misread quaternion shows
_FEWEST_ROWS = 5  # to judge that by


def stated_layout(table: PoseTable, columns: str | None, name: str) -> Layout | None:
    """The layout that `columns` or a header gives; None if there is neither."""
    width = table.values.shape[1]
    if columns is not None:
        names = header.names_in(columns)
        if len(names) > width or not header.is_complete(layout := header.named_layout(names)):
            raise InputError(
                name,
                f"has {width} columns, and {COLUMNS_FLAG} must name x,y,z among them, with "
                "qx,qy,qz,qw or roll,pitch,yaw; or else 3x4 or 4x4",
            )
        return layout
    for line, below in reversed(list(itertools.pairwise([*table.titles, ""]))):
        names = header.names_in(line)
        layout = header.named_layout(with_units(names, cells_of(below.lstrip("#%"))) or names)
        if header.is_complete(layout):
            return _aligned(table, layout, len(names), name)
        if set(XYZW) <= layout.keys():
            cause = f"has a header that names no x, y and z; name the columns with {COLUMNS_FLAG}"
            raise InputError(name, cause)
    return None


def guessed_layout(table: PoseTable, name: str) -> Layout:
    """The layout under which the most rows are poses."""
    values, width = table.values, table.values.shape[1]
    options = [
        (*_leading_roles(values[:, : width - len(body)]), *body)
        for body in (MATRIX_4X4, _TRANSPOSED, MATRIX_3X4, (*POSITION, *XYZW), (*XYZW, *POSITION))
        if 0 <= width - len(body) <= 2
    ]
    options += [_EUROC] * (width == _EUROC_WIDTH)
    options += [
        (*body, "time") for body in (MATRIX_3X4, (*POSITION, *XYZW)) if len(body) == width - 1
    ]
    if not options:
        raise InputError(
            name,
            f"has {width} numbers a row and no header that names them; expected 12 (KITTI), "
            f"8 (TUM) or 16, or else name the columns with {COLUMNS_FLAG}",
        )
    shares = [are_rigid(values, layout_of(roles)).mean() for roles in options]
    roles = options[int(np.argmax(shares))]
    if "qx" in roles and roles != _EUROC and max(shares) == 1:
        roles = _with_quaternion_order(values, roles, name)
    return layout_of(roles)


def are_rigid(values: np.ndarray, layout: Layout) -> np.ndarray:
    """For each row, whether its orientation is a rotation."""
    with np.errstate(all="ignore"):
        if set(XYZW) <= layout.keys():
            return np.abs(np.linalg.norm(taken(values, layout, XYZW), axis=1) - 1) < TOLERANCE
        if not set(ROTATION) <= layout.keys():
            return np.ones(len(values), bool)
        rotations = taken(values, layout, ROTATION).reshape(-1, 3, 3)
        error = np.abs(rotations @ rotations.transpose(0, 2, 1) - np.eye(3)).max(axis=(1, 2))
        zeros = tuple(role for role in MATRIX_4X4[12:15] if role in layout)
        error += np.abs(taken(values, layout, zeros)).sum(axis=1)
        return (error < TOLERANCE) & (np.linalg.det(rotations) > 0)


def rotations_of(values: np.ndarray, layout: Layout, name: str) -> np.ndarray:
    """(N, 3, 3), of rows that `are_rigid`. Angles turn about x, then y, then z, all fixed."""
    if set(XYZW) <= layout.keys():
        return scipy_rotation().from_quat(taken(values, layout, XYZW)).as_matrix()
    if set(ROTATION) <= layout.keys():
        return taken(values, layout, ROTATION).reshape(-1, 3, 3)
    angles = taken(values, layout, ANGLES)
    units = {layout[role].unit for role in ANGLES} & {"deg", "rad"}
    if len(units) != 1 and np.abs(angles).max() < 2 * np.pi + TOLERANCE and angles.any():
        raise InputError(
            name,
            "has angles that may be degrees or radians; call them roll_deg or roll_rad and so on, "
            f"in its header or with {COLUMNS_FLAG}",
        )
    return scipy_rotation().from_euler("xyz", angles, degrees=units != {"rad"}).as_matrix()


def taken(values: np.ndarray, layout: Layout, roles: tuple[str, ...]) -> np.ndarray:
    """The columns that have these roles."""
    return values[:, [layout[role].place for role in roles]]


def scipy_rotation() -> Any:
    """SciPy's Rotation, which takes longer to import than most commands need to read a scan."""
    from scipy.spatial.transform import Rotation

    return Rotation


def _aligned(table: PoseTable, layout: Layout, count: int, name: str) -> Layout:
    """A header may have words before its names, or leave out a column that counts the rows."""
    width, options = table.values.shape[1], []
    if count == width:
        return layout
    is_numbered = np.all(np.diff(table.values[:, 0]) == 1)
    shifts = [0] * (
        count > width or width == _EUROC_WIDTH
    )  # other unnamed columns could be anywhere
    shifts += [width - count] * (count > width or (count == width - 1 and bool(is_numbered)))
    for shift in shifts:
        moved = {role: c._replace(place=c.place + shift) for role, c in layout.items()}
        inside = all(0 <= column.place < width for column in moved.values())
        if inside and are_rigid(table.values, moved).mean() > 0.5:
            options.append(moved)
    if len(options) != 1:
        raise InputError(
            name, f"has {count} names over {width} columns; name the columns with {COLUMNS_FLAG}"
        )
    return options[0]


def _leading_roles(lead: np.ndarray) -> tuple[str, ...]:
    """Of the columns before a pose: none, a time, a name, or a name and a time, or a time in two parts."""
    if lead.shape[1] < 2:
        return ("scan" if np.isnan(lead).all() else "time",) * lead.shape[1]
    seconds, parts = lead.T
    is_clock = seconds.min() > 1e8 or len(np.unique(seconds)) < len(seconds)
    if is_clock and np.all(lead == np.round(lead)) and 0 <= parts.min() <= parts.max() < 1e9:
        return "time", "nsec"
    return ("time", "id") if is_clock and seconds.min() > parts.max() else ("id", "time")


def _with_quaternion_order(
    values: np.ndarray, roles: tuple[str, ...], name: str
) -> tuple[str, ...]:
    """TUM and Newer College put w last. In any other table the values have to show where it is."""
    at = roles.index("qx")
    last, first = roles, (*roles[:at], *WXYZ, *roles[at + 4 :])
    shown = _order_shown(values[:, at : at + 4])
    if roles[:at] in (("time", *POSITION), ("time", "nsec", *POSITION)):
        if shown != {WXYZ}:
            return last
    elif len(shown) == 1:
        return last if shown == {XYZW} else first
    raise InputError(
        name,
        f"may hold {','.join(last)} or {','.join(first)}; "
        f"say which with {COLUMNS_FLAG}, or in a header line",
    )


def _order_shown(quaternions: np.ndarray) -> set[tuple[str, ...]]:
    """The orders under which a run starts unrotated, or turns about z where the other one tumbles."""
    readings = {XYZW: quaternions, WXYZ: np.roll(quaternions, -1, axis=1)}
    shown: set[tuple[str, ...]] = {o for o, q in readings.items() if np.abs(q[0, :3]).max() < 0.01}
    spreads = {
        order: np.linalg.norm(scipy_rotation().from_quat(q).as_matrix()[:, :, 2].std(axis=0))
        for order, q in readings.items()
    }
    steady, tumbling = sorted(spreads, key=spreads.__getitem__)
    if len(quaternions) >= _FEWEST_ROWS and spreads[tumbling] > max(
        _LEAST_TUMBLE, 3 * spreads[steady]
    ):
        shown.add(steady)
    return shown
