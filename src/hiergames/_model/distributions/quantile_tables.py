"""Tables of inverse distribution functions, as `table_quantile` in core/random.pxi reads them.

Each half of the distribution is a function of its tail probability p = min(u, 1 - u), stored as
polynomial pieces that shrink with p, so that the far tails are as accurate as the centre.

A table is a guide for the lower half, a guide for the upper half, then the pieces. A guide has
`CELLS + 1` entries: the number of the piece at the start of each quarter of an octave of p from
2**-53 to 1/2, and then of the half's last piece. A piece is its first p, 2 / its width, the least
and greatest value that it may give, and the coefficients of 1, t, ..., t**7 for t in [-1, 1].
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from hiergames._model.distributions.marginals import Floats, Function, UnusableError

CELLS, TERMS = 208, 8
_NODES = -np.cos(np.linspace(0.0, np.pi, 12))
_TOLERANCE = 1e-9
# More unresolved pieces than this in one round means that the function itself is noisy.
_MOST_OPEN = 2048
# Beyond this tail probability, a quantile that SciPy cannot give is held at the last good one.
_REMOTE = 1e-9


@dataclass(frozen=True)
class Tabulated:
    table: Floats
    mean: float  # Of the tabulated distribution.
    spread: float
    remote_moment: float  # The part of the mean absolute deviation due to the outermost tails.


def tabulate(
    lower: Function, upper: Function, low: float, high: float, breaks: Floats | None = None
) -> Tabulated:
    """Tabulate the values `lower(p)` and `upper(p)` that cut off a tail of probability p.

    `low` and `high` bound the support. `breaks` are values of u at which kinks are known to be.
    """
    first, median, third = *lower(np.array([0.25, 0.5])), *upper(np.array([0.25]))
    spread = float(third - first)
    if not (np.isfinite(median) and 0 <= spread < np.inf):
        raise UnusableError(
            "has a distribution whose quartiles are not finite. Check its arguments."
        )
    known = np.empty(0) if breaks is None else breaks
    guides, halves, offset = [], [], 0
    for function, kinks in ((lower, known), (upper, 1 - known)):
        pieces = _half(function, low, high, median, spread, kinks)
        starts = np.searchsorted(pieces[:, 0], _octave_parts(4), side="right") - 1
        guides.append(offset + starts)
        halves.append(pieces)
        offset += len(pieces)
    pieces = np.concatenate(halves)
    averages = pieces[:, 4::2] @ (1 / np.arange(1, TERMS, 2))
    moments = (np.clip(averages, pieces[:, 2], pieces[:, 3]) - median) * 2 / pieces[:, 1]
    remote = np.abs(moments[pieces[:, 0] < 2.0**-48]).sum()
    table = np.concatenate([*guides, pieces.ravel()], dtype=np.float64)
    return Tabulated(table, float(median + moments.sum()), spread, float(remote))


@cache
def _octave_parts(parts: int) -> Floats:
    return np.append(np.outer(2.0 ** np.arange(-53, -1), 1 + np.arange(parts) / parts), 0.5)


@cache
def _transforms() -> tuple[Floats, Floats]:
    """From values at the nodes to a Chebyshev series, and from its first terms to powers."""
    to_powers = np.zeros((TERMS, TERMS))
    for degree in range(TERMS):
        to_powers[degree, : degree + 1] = chebyshev.cheb2poly(np.eye(TERMS)[degree])
    to_series = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1)).T
    return to_series.astype(np.float64), to_powers


def _half(
    function: Function, low: float, high: float, median: float, spread: float, kinks: Floats
) -> Floats:
    to_series, to_powers = _transforms()
    kinks = kinks[(kinks > 2.0**-53) & (kinks < 0.5)]
    edges = np.union1d(_octave_parts(2), kinks)
    start, end = edges[:-1], edges[1:]
    finished = []
    while len(start):
        width = end - start
        # The ends are read just inside, where a jump at the end itself does not show.
        p = start[:, None] + width[:, None] * (1 + _NODES) / 2
        p[:, 0], p[:, -1] = start + 2.0**-50 * start, end - 2.0**-50 * end
        values = np.clip(function(p.ravel()).reshape(p.shape), low, high)
        usable = np.abs(values).max(axis=1) < 1e300
        if (~usable & (start > _REMOTE)).any():
            raise UnusableError(
                "has a distribution with quantiles that are not finite. Truncate it, or give "
                "draws of it to game.scenarios."
            )
        values[~usable] = np.nan
        least, most, inner = values.min(axis=1), values.max(axis=1), values[:, -1]
        series = np.einsum("ij,jk->ik", values - inner[:, None], to_series)
        error = np.abs(series[:, TERMS:]).sum(axis=1)
        allowed = _TOLERANCE * (spread + np.abs(inner - median)) + 2.0**-48 * np.abs(inner)
        # No uniform is finer than 2**-52, so an error worth less probability cannot be seen.
        allowed += (most - least) * 2.0**-52 / width
        done = ~(error > allowed) | (width < 2.0**-50)
        if np.count_nonzero(~done) > _MOST_OPEN + len(kinks):
            done[np.argsort(np.where(done, 0.0, error * width))[:-16]] = True
        powers = np.einsum("ij,jk->ik", series[:, :TERMS], to_powers)
        # A piece across a gap in the support takes one side's value, and none in between.
        powers[(error > 1e-3 * (most - least)) & (width < 2.0**-40)] = 0.0
        powers[:, 0] += inner
        finished.append(np.column_stack([start, 2 / width, least, most, powers])[done])
        start, end = start[~done], end[~done]
        middle = (start + end) / 2
        start, end = np.concatenate([start, middle]), np.concatenate([middle, end])
    pieces = np.concatenate(finished)
    pieces = pieces[np.argsort(pieces[:, 0])]
    missing = np.flatnonzero(np.isnan(pieces[:, 4]))
    if len(missing):
        good = missing[-1] + 1
        ends = pieces[good, 2:4]
        pieces[:good, 2:5] = ends[np.abs(ends - median).argmax()]
        pieces[:good, 5:] = 0.0
    return pieces
