"""What the names in a pose file's header mean."""

import re
from collections.abc import Sequence
from typing import NamedTuple

POSITION = ("x", "y", "z")
XYZW, WXYZ = ("qx", "qy", "qz", "qw"), ("qw", "qx", "qy", "qz")
ANGLES = ("roll", "pitch", "yaw")
ROTATION = tuple(f"r{row}{column}" for row in range(3) for column in range(3))
MATRIX_3X4 = (*ROTATION[:3], "x", *ROTATION[3:6], "y", *ROTATION[6:], "z")
MATRIX_4X4 = (*MATRIX_3X4, "r30", "r31", "r32", "r33")

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048}
_UNITS = {unit: unit for unit in (*SECONDS, *METRES, "deg", "rad")}
_UNITS |= {"µs": "us", "μs": "us", "°": "deg", "degrees": "deg", "radians": "rad", "feet": "ft"}

_MOST_NAMES = 256
_SHORTHANDS = {"3x4": MATRIX_3X4, "4x4": MATRIX_4X4}
# Names without their separators -> roles, where \1 is the axis. The first match counts.
_ROLES = {
    r"(?:q|q?rs|o|r|.*(?:quat|quaternion|ori|orient|orientation|rot|rotation))([xyzw])": r"q\1",
    r"(?:.*(?:pose|gt|odom))q([xyzw])": r"q\1",
    r"([xyzw])(?:q|quat)": r"q\1",
    r"(?:|t|p|prsr|utm|.*(?:pos|pose|position|trans|translation|gt|odom))([xyz])": r"\1",
    r"w|q0": "qw",
    r"east(?:ing)?": "x",
    r"north(?:ing)?": "y",
    r"up|height|elevation|alt(?:itude)?": "z",
    r"(roll|pitch|yaw)": r"\1",
    r".*(?:nsec|nanosec|nanosecond)s?": "nsec",
    r".*headerstamp(?:secs?)?": "stamp",
    r"t|ts|secs?|seconds|.*(?:time|stamp)s?(?:secs?)?": "time",
    r"frame(?:id|index)?|scan(?:id)?|(?:file)?name|file|posesid": "scan",
    r"id|idx|index": "id",
}


class Column(NamedTuple):
    """Where a quantity stands, and the unit that its name gives."""

    place: int
    unit: str | None = None


Layout = dict[str, Column]


def layout_of(roles: Sequence[str]) -> Layout:
    """Of columns with these roles, in this order."""
    return {role: Column(place) for place, role in enumerate(roles)}


def is_complete(layout: Layout) -> bool:
    """Whether it has a position and an orientation."""
    forms = XYZW, ROTATION, ANGLES
    return any({*POSITION, *form} <= layout.keys() for form in forms)


def names_in(line: str) -> list[str]:
    """A header's names, each with any unit in brackets. `3x4` and `4x4` stand for a matrix."""
    line = re.sub("[\"']", "", line).strip().lstrip("#%/ \t").rpartition(":")[2].strip(",;| \t")
    if line[:1] + line[-1:] in ("[]", "()"):
        line = line[1:-1]
    # Brackets join the name before them, and what is in them separates nothing.
    line = re.sub(r" ?[\[(]([^\[\]()]*)[\])]", lambda m: "[" + re.sub(r"[\s,;]", "", m[1]), line)
    names = re.split("[,;|\t]", line) if re.search("[,;|\t]", line) else line.split()
    if len(names) < 6:  # groups, as in `time, x y z, qw qx qy qz`
        names = " ".join(names).split()
    return [part for name in names for part in _SHORTHANDS.get(name.strip(), [name.strip()])]


def named_layout(names: Sequence[str]) -> Layout:
    """The columns whose names are known. Of two with one role, the first counts."""
    words = [_without_unit(name) for name in names[:_MOST_NAMES]]
    bare = [word for word, _ in words]
    cells = {word: match for word in bare if (match := re.fullmatch(r"[a-z]{0,6}(\d)(\d)", word))}
    first = min((int(match[1]) for match in cells.values()), default=0)  # counted from 0 or 1
    layout: Layout = {}
    for place, (word, unit) in enumerate(words):
        if word in cells:
            row, column = (int(digit) - first for digit in cells[word].groups())
            role = MATRIX_4X4[4 * row + column] if row < 4 and 0 <= column < 4 else None
        elif word in ("q1", "q2", "q3") and "q0" in bare:
            role = WXYZ[int(word[1])]
        else:
            role = next(
                (m.expand(r) for p, r in _ROLES.items() if (m := re.fullmatch(p, word))), None
            )
        if role in POSITION and role in layout and word == role and "w" in bare:
            role = f"q{role}"  # x y z, then x y z w
        if role:
            layout.setdefault(role, Column(place, unit))
    if "stamp" in layout:  # a ROS message's own time outranks that of its arrival
        layout["time"] = layout.pop("stamp")
    if "nsec" in layout and "time" not in layout:
        layout["time"] = layout.pop("nsec")._replace(unit="ns")
    return layout


def _without_unit(name: str) -> tuple[str, str | None]:
    name, _, unit = name.lower()[-80:].partition("[")
    parts = re.findall(r"[^\W_]+", name)
    if not unit and len(parts) > 1 and parts[-1] in _UNITS:
        unit = parts.pop()
    return "".join(parts), _UNITS.get(unit.rstrip("]"))
