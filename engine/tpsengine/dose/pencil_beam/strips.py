"""A band of one tank, as a piece of work for one core: from spots to voxels, and back.

A term is one of a layer's fixed Gaussians. Three products lead from the lattice of spots to the
tank: down the rows of spots, across their columns, and over the terms. The last is most of the
work, so it leaves out the terms that have stopped, and the depths at which no voxel lies.
"""

import threading
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from tpsengine.arrays import BoolArray, FloatArray, IntArray
from tpsengine.dose.pencil_beam.modes import to_modes, to_terms
from tpsengine.packs.basics import Pack, add_two, aligned_zeros, gather, load, set_lanes, store
from tpsengine.packs.functions import bilinear, padded
from tpsengine.packs.lowering import WIDTH
from tpsengine.packs.products import ROWS, multiply_tile
from tpsengine.parallel import inlined, uncounted

BAND = 2 * ROWS  # nodes in v
_NEGLIGIBLE = 1e-6  # of the highest depth dose
_ROW = 2
_FU, _FV, _WEIGHTS = range(3)
_room = threading.local()


class Factors(NamedTuple):
    """One beam's, padded with zeros to whole tiles."""

    down: FloatArray  # (terms, nodes in v, rows of spots)
    across: FloatArray  # (terms, columns of spots, nodes in u)
    back: FloatArray  # (terms, nodes in u, columns of spots)
    mixing: FloatArray  # from terms to modes. Unless it is empty, read modes for terms below.
    depth_doses: FloatArray  # (quantities, terms, depths), Gy mm² for 1 MU
    spans: IntArray  # (layers, 4): its spots' first row and column, and those after the last
    acting: IntArray  # (tiles of depths,): the number of terms after the last that has dose there
    ends: IntArray  # (tiles of terms,): the depth after their last dose


class Strip(NamedTuple):
    corner: tuple[int, int]  # its first node in v and in u
    shape: tuple[int, int]
    wanted: IntArray  # (packs of nodes, 2): the first depth that a voxel reads, and after the last
    places: IntArray  # (3, voxels): where its two depths lie in the tank, and its row
    shares: FloatArray  # (6, voxels): of the next u and v, and the weights of four depths


class _Scratch(NamedTuple):
    bands: FloatArray  # (nodes in v, columns of spots), of one term
    modes: FloatArray  # a pack of each
    fluence: FloatArray  # a plane for each term
    tank: FloatArray  # a plane for each depth


def factors_of(
    used: BoolArray,
    down: FloatArray,
    across: FloatArray,
    mixing: FloatArray,
    depth_doses: FloatArray,
) -> Factors:
    """`used` is the lattice of spots, and the rest are as in `Factors` but not padded."""

    def grown(values: FloatArray, steps: tuple[int, ...], more: tuple[int, ...]) -> FloatArray:
        sizes = zip(values.shape, steps, more, strict=True)
        widths = [(0, -size % step + extra) for size, step, extra in sizes]
        return np.ascontiguousarray(np.pad(values, widths), np.float32)

    spans = np.zeros((len(used), 4), np.int64)
    for span, layer in zip(spans, used, strict=True):
        if len(spots := np.argwhere(layer)):
            span[:] = *spots.min(axis=0), *(spots.max(axis=0) + 1)
    doses = grown(depth_doses, (1, ROWS, ROWS), (0, 0, 0))
    sizes = np.abs(doses)
    acts = (sizes > _NEGLIGIBLE * sizes.max(axis=(1, 2), keepdims=True)).any(axis=0)
    doses *= acts
    terms, depths = np.indices(acts.shape) + 1
    return Factors(
        grown(down, (1, 1, ROWS), (0, BAND, 0)),
        grown(across, (1, WIDTH, 1), (0, 0, WIDTH)),
        grown(across.transpose(0, 2, 1), (1, 1, WIDTH), (0, 0, 0)),
        mixing,
        doses,
        spans,
        (terms * acts).max(axis=0).reshape(-1, ROWS).max(axis=1),
        (depths * acts).max(axis=1).reshape(-1, ROWS).max(axis=1),
    )


def strips_of(places: FloatArray, rows: IntArray) -> list[Strip]:
    """`places` is as in `Tank`."""
    cells = places[:4].astype(np.int32)
    bands = (cells[1] - cells[1].min(initial=2**30)) // (BAND - 1)
    # Neighbours in the tank follow each other, and so share the cache.
    order = np.lexsort([(cells[2] >> 2).astype(np.uint16), bands.astype(np.uint16)])
    parts = np.split(order, np.flatnonzero(np.diff(bands[order])) + 1) if len(order) else []
    return [_strip(cells.take(own, axis=1), places.take(own, axis=1), rows[own]) for own in parts]


def _strip(cells: IntArray, places: FloatArray, rows: IntArray) -> Strip:
    (left, top), (right, bottom) = cells[:2].min(axis=1), cells[:2].max(axis=1) + 2
    nv, nu = int(bottom - top + (top - bottom) % ROWS), int(right - left)
    nodes, size = (cells[1] - top) * nu + cells[0] - left, _plane(nv, nu)
    wanted = np.repeat(np.array([[2**30], [0]], np.int32), size // WIDTH, axis=1)
    for corner in (0, 1, nu, nu + 1):
        np.minimum.at(wanted[0], packs := (nodes + corner) // WIDTH, np.minimum(*cells[2:]))
        np.maximum.at(wanted[1], packs, np.maximum(*cells[2:]) + 2)
    fu, fv, near, far = (places[:4] - cells).astype(np.float32)
    weights = (1 - near) * places[4], near * places[4], (1 - far) * places[5], far * places[5]
    at = np.array([cells[2] * size + nodes, cells[3] * size + nodes, rows], np.int32)
    at = np.pad(at, [(0, 0), (0, -len(rows) % WIDTH)], "edge")
    shares = padded([fu, fv, *weights])
    return Strip(
        (int(top), int(left)), (nv, nu), np.ascontiguousarray(wanted.T, np.int64), at, shares
    )


def _plane(nv: int, nu: int) -> int:
    """Rows of nodes are not padded, so a pack that is stored at the end needs room."""
    return (nv * nu // WIDTH + 2) * WIDTH


def _scratch(factors: Factors, strip: Strip) -> _Scratch:
    """A thread keeps its own, since fresh memory costs as much as filling it."""
    size, (_, modes, depths) = _plane(*strip.shape), factors.depth_doses.shape
    lengths = BAND * factors.back.shape[2], modes * WIDTH, (len(factors.down) + ROWS) * size
    ends = [*accumulate([0, *lengths, depths * size])]
    if len(getattr(_room, "values", ())) < ends[-1]:
        _room.values = aligned_zeros(ends[-1])
    return _Scratch(*(_room.values[start:stop] for start, stop in pairwise(ends)))


def lattice_shape(factors: Factors) -> tuple[int, int, int]:
    return len(factors.spans), factors.down.shape[2], factors.back.shape[2]


def forward(factors: Factors, strip: Strip, metersets: FloatArray) -> FloatArray:
    """From the lattice to (quantities, voxels)."""
    doses = np.empty((len(factors.depth_doses), strip.places.shape[1]), np.float32)
    _forward(factors, strip, metersets, _scratch(factors, strip), doses)
    return doses


def adjoint(factors: Factors, strip: Strip, slopes: FloatArray) -> FloatArray:
    """From (quantities, all rows) to the lattice."""
    found = np.zeros(lattice_shape(factors), np.float32)
    _adjoint(factors, strip, slopes, _scratch(factors, strip), found)
    return found


@uncounted
def add_to_rows(strip: Strip, part: FloatArray, doses: FloatArray) -> None:
    """What `forward` gave, to (quantities, all rows). The padding has no dose."""
    for q in range(len(doses)):
        for n in range(part.shape[1]):
            doses[q, np.uint32(strip.places[_ROW, n])] += part[q, n]


@uncounted
def _forward(
    factors: Factors, strip: Strip, metersets: FloatArray, scratch: _Scratch, doses: FloatArray
) -> None:
    bands, modes, fluence, tank = scratch
    (quantities, terms, depths), size = factors.depth_doses.shape, WIDTH * len(strip.wanted)
    _fluences(factors, strip, metersets, bands, fluence)
    for q in range(quantities):
        mixing = factors.mixing[q]
        for pack in range(len(strip.wanted)):
            source, source_at = fluence, (WIDTH * pack, size)
            if len(mixing) and strip.wanted[pack, 1]:
                to_modes(mixing, len(factors.down), fluence, source_at, modes)
                source, source_at = modes, (0, WIDTH)
            for tile in range(strip.wanted[pack, 0] // ROWS, -(-strip.wanted[pack, 1] // ROWS)):
                multiply_tile(
                    factors.depth_doses, (q * terms * depths + ROWS * tile, 1, depths),
                    source, source_at,
                    tank, (ROWS * tile * size + WIDTH * pack, size),
                    (0, factors.acting[tile], False),
                )  # fmt: skip
        count, nu = strip.places.shape[1], strip.shape[1]
        for n in range(0, count, WIDTH):
            fu, fv = load(strip.shares, _FU * count + n), load(strip.shares, _FV * count + n)
            total = 0 * fu
            for depth in range(4):
                at = load(strip.places, (depth >> 1) * count + n) + (depth & 1) * size
                weight = load(strip.shares, (_WEIGHTS + depth) * count + n)
                total += weight * bilinear(tank, at, nu, fu, fv)
            store(doses, q * count + n, total)


@inlined
def _span(spans: IntArray, layer: int) -> tuple[int, int, int, int]:
    return spans[layer, 0], spans[layer, 1], spans[layer, 2], spans[layer, 3]


@inlined
def _fluences(
    factors: Factors, strip: Strip, metersets: FloatArray, bands: FloatArray, fluence: FloatArray
) -> None:
    (terms, all_v, ny), (_, nx, all_u) = factors.down.shape, factors.across.shape
    (top, left), (nv, nu), size = strip.corner, strip.shape, WIDTH * len(strip.wanted)
    for term in range(terms):
        layer = term * len(factors.spans) // terms
        y0, x0, y1, x1 = _span(factors.spans, layer)
        for v in range(0, nv, ROWS):
            for x in range(x0 - x0 % WIDTH, x1, WIDTH):
                multiply_tile(
                    factors.down, ((term * all_v + top + v) * ny, ny, 1),
                    metersets, (layer * ny * nx + x, nx),
                    bands, (x, nx), (y0, y1, False),
                )  # fmt: skip
            # From the right, since the last pack of a row runs over into the next.
            for u in range((nu - 1) // WIDTH * WIDTH, -1, -WIDTH):
                multiply_tile(
                    bands, (0, nx, 1),
                    factors.across, (term * nx * all_u + left + u, all_u),
                    fluence, (term * size + v * nu + u, nu), (x0, x1, False),
                )  # fmt: skip


@uncounted
def _adjoint(
    factors: Factors, strip: Strip, slopes: FloatArray, scratch: _Scratch, found: FloatArray
) -> None:
    bands, modes, fluence, tank = scratch
    (quantities, terms, depths), size = factors.depth_doses.shape, WIDTH * len(strip.wanted)
    for q in range(quantities):
        for n in range(len(tank)):
            tank[n] = 0
        _spread(strip, slopes, q * slopes.shape[1], tank)
        mixing = factors.mixing[q]
        for pack in range(len(strip.wanted)):
            first, stop = strip.wanted[pack, 0], strip.wanted[pack, 1]
            out, at, row = (modes, 0, WIDTH) if len(mixing) else (fluence, WIDTH * pack, size)
            for tile in range(terms // ROWS):
                multiply_tile(
                    factors.depth_doses, ((q * terms + ROWS * tile) * depths, depths, 1),
                    tank, (WIDTH * pack, size),
                    out, (at + ROWS * tile * row, row),
                    (first, min(stop, factors.ends[tile]), q > 0 and not len(mixing)),
                )  # fmt: skip
            if len(mixing):
                to_terms(mixing, len(factors.down), modes, fluence, (WIDTH * pack, size), q > 0)
    _onto_spots(factors, strip, fluence, bands, found)


@inlined
def _spread(strip: Strip, slopes: FloatArray, first: int, tank: FloatArray) -> None:
    count, nu, size = strip.places.shape[1], strip.shape[1], WIDTH * len(strip.wanted)
    for n in range(0, count, WIDTH):
        slope = gather(slopes, load(strip.places, _ROW * count + n) + first)
        if not set_lanes((slope > 0) | (slope < 0)):
            continue
        fu, fv = load(strip.shares, _FU * count + n), load(strip.shares, _FV * count + n)
        for depth in range(4):
            at = load(strip.places, (depth >> 1) * count + n) + (depth & 1) * size
            value = slope * load(strip.shares, (_WEIGHTS + depth) * count + n)
            _add_along_u(tank, at, value - value * fv, fu)
            _add_along_u(tank, at + nu, value * fv, fu)


@inlined
def _add_along_u(tank: FloatArray, at: Pack, value: Pack, fu: Pack) -> None:
    add_two(tank, at, value - value * fu, value * fu)


@inlined
def _onto_spots(
    factors: Factors, strip: Strip, fluence: FloatArray, bands: FloatArray, found: FloatArray
) -> None:
    (terms, all_v, ny), (_, all_u, nx) = factors.down.shape, factors.back.shape
    (top, left), (nv, nu), size = strip.corner, strip.shape, WIDTH * len(strip.wanted)
    for term in range(terms):
        layer = term * len(factors.spans) // terms
        y0, x0, y1, x1 = _span(factors.spans, layer)
        for x in range(x0 - x0 % WIDTH, x1, WIDTH):
            for v in range(0, nv, ROWS):
                multiply_tile(
                    fluence, (term * size + v * nu, nu, 1),
                    factors.back, ((term * all_u + left) * nx + x, nx),
                    bands, (v * nx, nx), (0, nu, False),
                )  # fmt: skip
            for y in range(y0 - y0 % ROWS, y1, ROWS):
                multiply_tile(
                    factors.down, ((term * all_v + top) * ny + y, 1, ny),
                    bands, (0, nx),
                    found, ((layer * ny + y) * nx + x, nx), (0, nv, True),
                )  # fmt: skip
