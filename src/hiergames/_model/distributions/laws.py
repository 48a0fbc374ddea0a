"""The laws of random inputs, as plain data: each is a transform of independent uniforms."""

from __future__ import annotations

import operator
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from hiergames._model.distributions.marginals import Atoms, Floats, Marginal, UnusableError
from hiergames._model.distributions.scipy_marginals import read_marginals, require_room
from hiergames._util.errors import ModelError

Shape = tuple[int, ...]
RARE = 0.02  # A row's weight, as a share of the mean weight.


@dataclass(frozen=True, eq=False)
class Law:
    """What is known of a random input. `mean`, `low` and `high` have one value per entry."""

    dimensions: int  # The uniforms that one draw consumes.
    mean: Floats  # NaN where it is infinite or not reliably known.
    low: Floats
    high: Floats
    outcomes: tuple[int, ...]  # For each dimension its number of atoms, or 0 if not finite.
    atomic: bool


@dataclass(frozen=True, eq=False)
class IndependentLaw(Law):
    """Entry i is `loc[i] + scale[i] * marginals[i]`, drawn from dimension i."""

    marginals: tuple[Marginal, ...]
    loc: Floats
    scale: Floats


@dataclass(frozen=True, eq=False)
class GaussianLaw(Law):
    """Independent vectors, end to end, each its mean plus `factor @ standard normals`."""

    factor: Floats  # Its columns are the principal components, largest first.


@dataclass(frozen=True, eq=False)
class TableLaw(Law):
    """One row of `values`, chosen by `rows`."""

    values: Floats
    rows: Atoms
    order: Any = None  # If set, `values` are the user's rows at these positions.


def table_law(values: Floats, weights: Floats | None) -> Law:
    """The law of a row of `values`, copied only if some rows are rare. The caller checks both."""
    values = np.ascontiguousarray(values, dtype=np.float64)
    order = None
    if weights is not None and (is_rare := (weights > 0) & (weights < RARE * weights.mean())).any():
        # The search for rare events looks at the ends of each input's range.
        order = np.argsort(np.where(is_rare, -weights, -np.inf), kind="stable")
        values, weights = values[order], weights[order]
    rows = Atoms.weighted(len(values), weights)
    if rows.weights is None:
        mean, possible = values.mean(axis=0), np.array(True)
    else:
        mean, possible = np.einsum("i,ij->j", rows.weights, values), rows.weights[:, None] > 0
    low = values.min(axis=0, where=possible, initial=np.inf)
    high = values.max(axis=0, where=possible, initial=-np.inf)
    mean = np.clip(mean, low, high)
    return TableLaw(1, mean, low, high, (rows.outcomes,), True, values, rows, order)


def distribution_law(name: str, distribution: Any, size: Any) -> tuple[Law, Shape]:
    """The law of random input `name` and its shape, with `size` as in SciPy's `rvs`."""
    try:
        # SciPy warns freely in the far tails; what it returns there is checked instead.
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if type(distribution).__name__ == "multivariate_normal_frozen":
                return _gaussian_law(distribution, _shape(size) or ())
            return _independent_law(distribution, _shape(size))
    except UnusableError as error:
        raise ModelError(f"Random input {name!r} {error}") from None
    except (TypeError, ValueError, ArithmeticError, RuntimeError) as error:
        raise ModelError(
            f"Random input {name!r} has a distribution that could not be evaluated ({error}). "
            "Check its arguments, which must be plain numbers, or give draws of it to "
            "game.scenarios."
        ) from error


def _shape(size: Any) -> Shape | None:
    if size is None:
        return None
    lengths = size if isinstance(size, tuple | list) else (size,)
    if not all(isinstance(n, int | np.integer) and n is not True and n > 0 for n in lengths):
        raise UnusableError(f"has size {size!r}. Give a positive integer or a tuple of them.")
    return tuple(map(operator.index, lengths))


def _independent_law(distribution: Any, size: Shape | None) -> tuple[Law, Shape]:
    standard, loc, scale = read_marginals(distribution)
    own = require_room(standard.choice.shape, loc.shape, scale.shape)
    shape = own if size is None else size
    if len(own) > len(shape) or any(
        a not in (1, b) for a, b in zip(own[::-1], shape[::-1], strict=False)
    ):
        raise UnusableError(
            f"has size {shape}, but its distribution's arguments have shape {own}. As in SciPy's "
            f"rvs, size is the whole shape: leave it out, or end it with {own}."
        )

    def flat(array: Any) -> Any:
        return np.broadcast_to(array, shape).flatten()

    choice, loc, scale = flat(standard.choice), flat(loc), flat(scale)
    mean, first, last = (
        loc + scale * column[choice] for column in (standard.mean, standard.low, standard.high)
    )
    distinct = np.empty(len(standard.marginals), dtype=object)
    distinct[:] = standard.marginals
    outcomes = np.array([m.outcomes if isinstance(m, Atoms) else 0 for m in distinct])
    law = IndependentLaw(
        dimensions=len(choice),
        mean=np.where(np.isfinite(mean), mean, np.nan),
        low=np.minimum(first, last),
        high=np.maximum(first, last),
        outcomes=tuple(outcomes[choice].tolist()),
        atomic=isinstance(distinct[0], Atoms),
        marginals=tuple(distinct[choice].tolist()),
        loc=loc,
        scale=scale,
    )
    return law, shape


def _gaussian_law(distribution: Any, size: Shape) -> tuple[Law, Shape]:
    centre = np.array(distribution.mean, dtype=np.float64).ravel()
    require_room((*size, len(centre)))
    covariance = np.array(distribution.cov, dtype=np.float64)
    if covariance.shape != (len(centre),) * 2 or not np.isfinite(covariance + centre).all():
        raise UnusableError("needs one finite mean vector and one finite covariance matrix.")
    # The rank is judged on correlations, so that an entry in small units keeps its variance.
    deviation = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    unit = np.where(deviation > 0, deviation, 1.0)
    correlation = covariance / np.outer(unit, unit)
    variances, axes = np.linalg.eigh(correlation)
    if np.abs(correlation - correlation.T).max() > 1e-8 or variances[0] < -1e-8 * variances[-1]:
        raise UnusableError(
            "has a covariance that is not symmetric positive semidefinite. Check its entries."
        )
    kept = variances > 4 * len(centre) * np.finfo(float).eps * variances[-1]
    factor = deviation[:, None] * axes[:, kept] * np.sqrt(variances[kept])
    if kept.any():
        factor = factor @ np.linalg.svd(factor, full_matrices=False)[2].T
        factor *= np.sign(factor[np.abs(factor).argmax(axis=0), np.arange(factor.shape[1])])
    copies = int(np.prod(size, dtype=np.int64))
    mean, reach = np.tile(centre, copies), np.tile(np.where(deviation > 0, np.inf, 0.0), copies)
    dimensions = copies * factor.shape[1]
    law = GaussianLaw(
        dimensions, mean, mean - reach, mean + reach, (0,) * dimensions, False, factor
    )
    # SciPy's rvs drops every axis of length one.
    return law, tuple(length for length in (*size, len(centre)) if length != 1)
