"""Fits the library's messages, which know no command line, to the one that is running."""

import re
from typing import Any

flags: dict[str, Any] = {}  # those of the running command, with the user's values or else None
ROUTINE = re.compile(r"no beam grid|the recording has GNSS fixes")  # facts that are no warnings

_JOINT = re.compile(
    r"(; (?:or )?|\. |, or |, and (?=give|go|name|run|without)|[:,] (?=give th|name its))"
)
_FLAG = re.compile(r"(?<![^\s(])--[a-z][a-z-]*")
_ELSEWHERE = re.compile(r"(?:jaxlidar [a-z-]+|\bmap|'map' with) --")  # of another command
_TO_GIVE = re.compile(r"\b(?:give|name|pass|say)\b(?!.*--\S+ with )|^--\S+ (?:\w+ )?(?:if|mends)")


def fitted(content: Any) -> Any:
    """A message, or all those in lists and dicts, without the advice that this user cannot follow."""
    if isinstance(content, dict):
        return {key: fitted(value) for key, value in content.items()}
    if isinstance(content, list | tuple):
        return list(map(fitted, content))
    if not isinstance(content, str) or "--" not in content or not flags:
        return content
    text, *rest = _JOINT.split(content.removesuffix("."))
    owed = ""  # the joint of a clause that went, if a sentence or a remedy began with it
    for joint, clause in zip(rest[::2], rest[1::2], strict=True):
        joint = owed if owed and joint[0] != "." else joint
        owed = joint * (joint[0] in ".;") if (is_vain := _is_vain(clause)) else ""
        if not is_vain:
            text += joint + (clause[:1].upper() + clause[1:] if joint == ". " else clause)
    return text + "." * content.endswith(".")


def _is_vain(clause: str) -> bool:
    """Whether it names a flag that the command lacks, or asks for what the user has done."""
    if not (named := _FLAG.findall(clause)) or _ELSEWHERE.search(clause):
        return False
    if not flags.keys() >= set(named):
        return True
    if choice := re.search(r"try (--\S+) (\w+)", clause):
        return flags[choice[1]] in (None, choice[2])
    given = [flags[flag] is not None for flag in named]
    if "run without" in clause:
        return not any(given)
    return all(given) and bool(_TO_GIVE.search(clause.lower()))
