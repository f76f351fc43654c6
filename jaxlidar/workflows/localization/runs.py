"""Takes a mapped run into a fixed frame: its placements there become a term of the adjustment."""

import dataclasses

import numpy as np

from jaxlidar.host_poses import rotation_angles
from jaxlidar.workflows.adjust.links import measured_poses
from jaxlidar.workflows.localization.anchoring import SLACK, Fix, Placer, SubmapPath
from jaxlidar.workflows.slam.maps.draft import Draft

_TURNED_DEG = 10.0


def anchor(
    draft: Draft, place: Placer, initial: np.ndarray | None
) -> tuple[SubmapPath, np.ndarray]:
    """Gives each submap to `place`, and ties the draft to what it finds; with none, it stays as it is.

    `initial` is a guess at the first scan's pose. Also returns which scans lie in a placed submap.
    """
    poses = draft.scans.track.poses
    path = SubmapPath(poses, draft.result.breaks, draft.result.settings.voxel_size or 1.0)
    submaps = path.submaps(draft.scans.returns(row)[0] for row in range(len(poses)))
    fixes, is_placed = path.fixes(submaps, place, initial), np.zeros(len(poses), bool)
    if fixes:
        at_keys = {int(path.keys[index]): fix for index, fix in fixes.items()}
        kept = tie(draft, at_keys, path.guesses(fixes))
        for key, span in zip(path.keys, path.spans, strict=True):
            is_placed[span] = key in kept
    return path, is_placed


def tie(draft: Draft, fixes: dict[int, Fix], start: np.ndarray) -> set[int]:
    """Solves with these scans' placements from the poses `start`; returns those where they hold."""
    poses, sigmas = map(np.array, zip(*fixes.values(), strict=True))
    size = draft.result.settings.voxel_size or 1.0
    term = measured_poses(np.array(list(fixes)), poses, sigmas, np.array(SLACK), size)
    return set(draft.tie(term, start).scans.ravel().tolist())


def conclude(
    draft: Draft,
    path: SubmapPath,
    is_placed: np.ndarray,
    target: str,
    initial: np.ndarray | None = None,
) -> None:
    """Adjusts the draft where it now is, and notes its flags, its breaks and a guess that was not borne out.

    `target` is "map" or "survey".
    """
    result = draft.result
    if is_placed.any() and result.settings.adjust:
        draft.adjust()
    scans = tuple(
        scan if own else dataclasses.replace(scan, flags=(*scan.flags, "bridged"))
        for scan, own in zip(result.scans, is_placed, strict=True)
    )
    breaks = path.breaks_left(is_placed) if is_placed.any() else ((0, len(scans) - 1),)
    remarks = result.remarks
    if initial is None and not is_placed.any():
        remarks += (
            f"the scans were not found in the {target}; give the first one's pose with --initial",
        )
    elif initial is not None and is_placed.any():
        change = np.linalg.solve(initial, draft.scans.track.poses[0])
        metres, degrees = np.linalg.norm(change[:3, 3]), np.degrees(rotation_angles(change))
        if metres > SLACK or degrees > _TURNED_DEG:
            remarks += (
                f"the first scan was placed {metres:.1f} m and {degrees:.0f} degrees from the guess",
            )
    draft.note(scans=scans, breaks=breaks, placed_in=target, remarks=remarks)
