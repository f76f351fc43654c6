"""Ways to tell which beam of a spinning sensor each point came from.

Each `from_*` function returns a beam number for every ray, in any order of elevation, or None if
the evidence that it needs is not there.
"""

from collections.abc import Mapping

import numpy as np

from jaxlidar.beams.rays import TURN, Rays, quantile

_RING_FIELDS = ("ring", "channel", "laser_id", "laser_number", "laser", "beam", "scanid", "row")
_MOST_BEAMS = 512
_ELEVATION_BIN = np.radians(0.02)
_OFF_AXIS = np.arange(0, 0.08, 0.004, dtype=np.float32)  # metres


def mean_elevations(rays: Rays, rows: np.ndarray) -> np.ndarray:
    """The elevation of each beam, or NaN where it has no returns.

    Far points weigh most: near ones are displaced by the laser's offset and by deskewing.
    """
    present = np.zeros(rows.max() + 1, bool)
    present[rows[::13]] = True
    if not present.all():
        present[rows] = True
    for sample in (slice(None, None, 13), slice(None)):
        weights = np.minimum(rays.distance[sample], 20.0) ** 2 + 1e-9
        total = np.bincount(rows[sample], weights, len(present))
        if np.array_equal(total > 0, present):
            break
    with np.errstate(invalid="ignore"):
        return np.bincount(rows[sample], weights * rays.elevation[sample], len(present)) / total


def are_level(rays: Rays, rows: np.ndarray) -> bool:
    """Whether `rows` could be beams: each keeps to one elevation, and they differ."""
    if not 1 <= rows.max() < _MOST_BEAMS:
        return False
    sample = slice(None, None, 1 if len(rows) < 8192 else 13 if len(rows) < 65536 else 37)
    few, rows = Rays(*(values[sample] for values in rays)), rows[sample]
    elevations = mean_elevations(few, rows)
    known = elevations[np.isfinite(elevations)]
    spread = known.max() - known.min()
    spacing = spread / max(len(known) - 1, 1)
    scatter = quantile(np.abs(few.elevation - elevations[rows]))
    return bool(scatter < min(0.03 * spread, 2 * spacing))


def from_field(rays: Rays, fields: Mapping[str, np.ndarray]) -> np.ndarray | None:
    """From a ring or channel field."""
    for values in _ring_fields(fields):
        ring = values[rays.index]
        if ring.min() >= 0 and ring.max() < _MOST_BEAMS:
            rows = ring.astype(np.intp)
            if are_level(rays, rows):
                return rows
    return None


def contradicted(rays: Rays, rows: np.ndarray, fields: Mapping[str, np.ndarray]) -> bool:
    """Whether a ring field that fits the points has several beams in one of these rows."""
    sample = slice(None, None, 1 + 2 * (len(rows) // 1024))
    for values in _ring_fields(fields):
        ring = values[rays.index[sample]]
        ring_of_row = np.zeros(rows[sample].max() + 1, ring.dtype)
        ring_of_row[rows[sample]] = ring
        if np.mean(ring_of_row[rows[sample]] == ring) > 0.9:
            return False
    return from_field(rays, fields) is not None


def _ring_fields(fields: Mapping[str, np.ndarray]) -> list[np.ndarray]:
    named = (values for name, values in fields.items() if name.lower() in _RING_FIELDS)
    return [values for values in named if values.ndim == 1 and values.dtype.kind in "fiu"]


def firing_period(rays: Rays, count: int) -> int | None:
    """The number of lasers, if the cloud lists all of them, hit or miss, firing after firing."""
    if count < 256:
        return None
    elevation = np.full(count, np.nan, np.float32)
    elevation[rays.index] = rays.elevation
    starts = np.linspace(0, count - 130, 101).astype(int)
    change = np.abs(elevation[starts[:, None] + np.arange(1, 129)] - elevation[starts, None])
    known = np.isfinite(change)
    same = (change < 1e-3).sum(axis=0) > 0.6 * known.sum(axis=0)
    period = int(np.argmax(same)) + 1
    if period < 4:
        return None
    # One dropped row puts all later ones out of step, so every stretch of the file must agree.
    rows = rays.index % period
    elevations = mean_elevations(rays, rows)
    spacing = np.ptp(elevations[np.isfinite(elevations)]) / period
    fits = np.abs(rays.elevation[::7] - elevations[rows[::7]]) < 0.5 * spacing
    fits = fits[rays.distance[::7] > 0.5 * quantile(rays.distance[::17])]
    parts = fits[: len(fits) // 16 * 16].reshape(16, -1)
    return period if np.all(2 * parts.sum(axis=1) > parts.shape[1]) else None


def from_ring_order(rays: Rays) -> np.ndarray | None:
    """From a file that lists one whole ring after another, as KITTI's do."""
    steps = np.diff(rays.azimuth)
    step = quantile(steps[::31])
    if not 1e-5 < abs(step) < 0.1 or quantile(np.abs(np.diff(rays.elevation[:4096]))) > 1e-3:
        return None
    # Turn every backward step but jitter into the rest of a forward turn.
    direction = np.float32(np.sign(step))
    steps *= direction
    jitter = min(1.0, 0.3 * float(np.ptp(rays.azimuth[::31])))
    turns = np.flatnonzero((steps < -jitter) | (steps > TURN - jitter))
    laps = np.append(0, np.cumsum(np.where(steps[turns] < 0, 1, -1)))
    if not 1 <= laps[-1] < _MOST_BEAMS:
        return None
    swept = np.repeat(TURN * laps, np.diff(turns + 1, prepend=0, append=len(steps) + 1))
    swept += direction * rays.azimuth
    swept = np.maximum.accumulate(swept, out=swept)

    # Rings change at one azimuth, between the file's last point and its first: of the candidates
    # there, take the one at which the elevation jumps most regularly.
    rings = int((swept[-1] - swept[0]) / TURN + 0.98)
    slack = max(rings * TURN - (swept[-1] - swept[0]), 0.0) + 2 * abs(step)
    seams = swept[0] + abs(step) - np.linspace(0, slack, min(int(4 * slack / abs(step)), 512))
    starts = np.searchsorted(swept, seams[::-1] + TURN * np.arange(1, rings)[:, None]).T[::-1]
    starts = starts.clip(1, len(swept) - 1)
    spacing = np.ptp(rays.elevation[::31]) / max(rings, 1)
    jumps = np.minimum(np.abs(rays.elevation[starts] - rays.elevation[starts - 1]), spacing / 2)
    best = starts[np.argmax(jumps.sum(axis=1))]
    lengths = np.diff(best, prepend=0, append=len(swept))
    rows = np.repeat(np.arange(len(lengths)), lengths)
    return rows if are_level(rays, rows) else None


def from_elevations(rays: Rays) -> np.ndarray | None:
    """From narrow, separate peaks in the histogram of elevations."""
    bins = ((rays.elevation + np.pi / 2) * float(1 / _ELEVATION_BIN)).astype(np.intp)
    counts = np.bincount(bins)
    if (lines := _sharp_lines(counts)) is not None:
        return _nearest(lines, len(counts))[bins]
    smooth = np.convolve(counts, np.ones(3))[1:-1]
    # A peak stands out from its surroundings, so that a beam that mostly sees sky is found too.
    around = np.concatenate([np.zeros(12), smooth, np.zeros(12)])
    for reach in (1, 2, 4, 8, 9):  # the largest of 25 bins
        around = np.maximum(around[reach:], around[:-reach])
    busy = smooth > 0.15 * around
    edges = np.flatnonzero(np.diff(busy, prepend=False, append=False)).reshape(-1, 2)
    if not 3 <= len(edges) < _MOST_BEAMS:
        return None
    below = np.append(0, np.cumsum(counts))
    sizes = below[edges[:, 1]] - below[edges[:, 0]]
    strong = sizes > 0.1 * (sizes @ sizes) / sizes.sum()
    if strong.sum() < 3:
        return None
    centres, widths = edges.mean(axis=1), edges[:, 1] - edges[:, 0]
    spacing = quantile(np.diff(centres[strong]))
    if quantile(widths[strong]) > 0.6 * spacing or widths.max() > 1.2 * spacing:
        return None

    # Near points stray from their beam by the laser's offset: a weak peak close by is no beam.
    kept = centres[strong]
    for peak in sorted(np.flatnonzero(~strong), key=lambda i: -sizes[i]):
        if np.abs(kept - centres[peak]).min() > 0.75 * spacing:
            kept = np.sort(np.append(kept, centres[peak]))
    rows = _nearest(kept, len(counts))[bins]
    return rows if are_level(rays, rows) and not _are_split(rays, rows) else None


def from_lasers_off_axis(rays: Rays) -> np.ndarray | None:
    """As `from_elevations`, seen from lasers that sit some centimetres from the axis.

    Near returns then stray by more than the 0.11 degrees between an Alpha Prime's beams.
    """
    lean = np.sin(rays.elevation) / np.maximum(rays.distance, 0.5)  # radians for each metre off
    some = slice(None, None, 1 + 2 * (len(lean) // 8192))
    tried = rays.elevation[some] + np.pi + _OFF_AXIS[:, None] * lean[some]
    sharpness = [np.sum(np.bincount(row) ** 2) for row in (tried / _ELEVATION_BIN).astype(int)]
    moved = rays._replace(elevation=rays.elevation + _OFF_AXIS[np.argmax(sharpness)] * lean)
    return from_elevations(moved) if max(sharpness) > 1.05 * sharpness[0] else None


def _sharp_lines(counts: np.ndarray) -> np.ndarray | None:
    """The beams of a driver that gives each one fixed elevation, however uneven, close or faint."""
    pairs = np.convolve(np.pad(counts, 3), np.ones(2, int), "valid")  # a line can lie on a border
    inside, flanks = pairs[2:-2], pairs[:-4] + pairs[4:]
    is_top = (inside > pairs[1:-3]) & (inside >= pairs[3:-1])
    lines = np.flatnonzero(is_top & (inside > 2 * flanks))
    if not 3 <= len(lines) < _MOST_BEAMS or quantile(inside[lines]) < 8:
        return None
    strays = counts.sum() - inside[lines].sum()
    # A line with no more points than stray from the others may itself be made of strays.
    lines = lines[inside[lines] > 2 * strays / len(lines)]
    return lines - 0.5 if strays < 0.05 * counts.sum() and len(lines) >= 3 else None


def _nearest(centres: np.ndarray, bins: int) -> np.ndarray:
    """The number of the centre that is nearest to each bin."""
    return np.searchsorted((centres[1:] + centres[:-1]) / 2, np.arange(bins))


def _are_split(rays: Rays, rows: np.ndarray) -> bool:
    """Whether neighbouring rows take turns around the sensor, as the parts of one beam would."""
    seen = np.zeros((rows.max() + 1, 129), bool)
    seen[rows[::3], ((rays.azimuth[::3] + np.pi) * (128 / TURN)).astype(np.int32)] = True
    fewer = np.minimum(seen[1:].sum(axis=1), seen[:-1].sum(axis=1))
    return bool((seen[1:] & seen[:-1]).sum() < 0.8 * fewer.sum())


def from_bent_elevations(rays: Rays) -> np.ndarray | None:
    """From evenly spaced beams that deskewing has bent, so that their elevations overlap.

    Within a small tile of directions the elevations still form a comb. Its phase, followed from
    tile to tile, says how far the beams have moved there.
    """
    sectors = 48
    sector = ((rays.azimuth + np.pi) * (sectors / TURN)).astype(np.int32).clip(0, sectors - 1)
    spacing = _comb_spacing(sector[::3], rays.elevation[::3], sectors)
    if spacing is None:
        return None
    position = (rays.elevation - rays.elevation.min()) / np.float32(spacing)
    band = (position / 4).astype(np.int32)
    bands = int(band.max()) + 1
    tile, phase = (
        (sector * bands + band).astype(np.intp),
        (position[::3] - np.rint(position[::3])) * TURN,
    )
    sums = [np.bincount(tile[::3], f(phase), sectors * bands) for f in (np.cos, np.sin)]
    comb = (sums[0] + 1j * sums[1]).reshape(sectors, bands)
    if np.abs(comb).sum() < 0.6 * len(phase):
        return None

    # Start in the fullest sector and go outwards, never across the seam where the sweep ends.
    offsets = np.zeros(comb.shape)
    first = int(np.argmax(np.abs(comb).sum(axis=1)))
    beside = np.eye(bands) + 0.3 * (np.eye(bands, k=1) + np.eye(bands, k=-1))
    offsets[first], pool = np.unwrap(np.angle(beside @ comb[first])), beside + (0.02 + 0j) / bands
    for here in [*range(first + 1, sectors), *range(first - 1, -1, -1)]:
        before = offsets[here - 1 if here > first else here + 1]
        pooled = pool @ (comb[here] * np.exp(-1j * before))
        offsets[here] = before + np.arctan2(pooled.imag, pooled.real)
    rows = np.rint(position - (offsets / TURN).astype(np.float32).ravel()[tile]).astype(np.intp)
    rows -= rows.min()
    fullest_share = np.bincount(rows[::7]).max() / len(rows[::7])
    return rows if rows.max() < _MOST_BEAMS and fullest_share < 0.3 else None


def _comb_spacing(sector: np.ndarray, elevation: np.ndarray, sectors: int) -> float | None:
    """The period that the sectors' elevation histograms share."""
    size, span = 1024, float(np.ptp(elevation))
    if span < 0.05:
        return None
    bins = ((elevation - elevation.min()) * ((size - 1) / span)).astype(np.int32)
    counts = np.bincount(sector * size + bins, minlength=sectors * size).reshape(sectors, size)
    counts = counts[:: 3 if np.count_nonzero(counts.any(axis=1)) > 24 else 1]
    strength = np.abs(np.fft.rfft(counts.astype(np.float32), 4 * size)).sum(axis=0)
    low, high = 4 * 7, 4 * 200  # between 7 and 200 beams across the span
    peak = strength[low:high].max()
    if peak < 0.25 * counts.sum():
        return None
    # Harmonics can be as strong as the comb itself: take the first peak that comes near.
    first = low + int(np.argmax(strength[low:high] > 0.8 * peak))
    best = first + int(np.argmax(strength[first : first + 8]))
    return 4 * size / best * span / (size - 1)
