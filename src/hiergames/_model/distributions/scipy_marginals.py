"""Reads SciPy's one-dimensional distributions, of both generations, into marginals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hiergames._model.distributions.inversion import IntegratedDensity, lattice_atoms, tail_inverse
from hiergames._model.distributions.marginals import (
    Atoms,
    Curve,
    Floats,
    Formula,
    Function,
    Marginal,
    UnusableError,
)
from hiergames._model.distributions.quantile_tables import Tabulated, tabulate
from hiergames._util.errors import ModelError
from hiergames._util.limits import check_entries
from hiergames._util.validation import as_floats, subscript


def real_argument(value: Any, name: str, *, allow_infinite: bool = True) -> Floats:
    what = f"has a distribution whose argument {name}"
    try:
        return as_floats(value, what, allow_infinite=allow_infinite)
    except ModelError as error:
        raise UnusableError(f"{error} A distribution takes plain numbers only.") from None


def require_room(*shapes: tuple[int, ...]) -> tuple[int, ...]:
    """The shape that these broadcast to, if a random input may have it."""
    shape = np.broadcast_shapes(*shapes)
    try:
        check_entries(shape, "is too large: it")
    except ModelError as error:
        raise UnusableError(str(error)) from None
    return shape


def require_valid(is_valid: NDArray[np.bool_], arguments: Mapping[str, Any]) -> None:
    """Refuse the first entry that is not valid, with the values that `arguments` have there."""
    if is_valid.all():
        return
    entry, shape = int(np.argmin(is_valid)), is_valid.shape
    values = ", ".join(
        f"{name} = {np.broadcast_to(value, shape).flat[entry]:g}"
        for name, value in arguments.items()
    )
    raise UnusableError(
        f"has a distribution with invalid arguments{' at ' * bool(shape)}{subscript(entry, shape)}"
        f"{': ' * bool(values)}{values}. They must be finite and within the range that SciPy "
        "documents, with a positive scale; for a fixed value use a number or game.parameter."
    )


def given_arguments(variable: Any) -> dict[str, Any]:
    """Of a distribution of the `stats.Normal(...)` kind, including those it is built on."""
    return dict(getattr(variable, "_original_parameters", {}))


def in_float64(variable: Any) -> Any:
    """A distribution of the `stats.Normal(...)` kind, with its arguments checked.

    SciPy computes in the arguments' precision, and no table converges on float32 noise.
    """
    if type(variable).__name__ == "Mixture" and hasattr(variable, "components"):
        weights = real_argument(variable.weights, "weights")
        parts = [in_float64(part) for part in variable.components]
        return type(variable)(parts, weights=weights / weights.sum())
    checked = {name: real_argument(v, name) for name, v in given_arguments(variable).items()}
    if getattr(variable, "_dtype", np.float64) == np.float64:
        return variable
    return with_arguments(variable, checked)


def with_arguments(variable: Any, arguments: Mapping[str, Any]) -> Any:
    """A copy of a distribution of the `stats.Normal(...)` kind, with other arguments."""
    # The copy module would call `Normal.__new__` with no arguments, and get a `StandardNormal`.
    clone = object.__new__(type(variable))
    vars(clone).update(vars(variable))
    if hasattr(variable, "_dist"):
        inner = {name: arguments[name] for name in given_arguments(variable._dist)}
        clone._dist = with_arguments(variable._dist, inner)
    clone._update_parameters(**arguments)
    return clone


def is_truncated(variable: Any) -> bool:
    """Whether `stats.truncate` made this distribution, or one that it is built on."""
    while variable is not None and type(variable).__name__ != "TruncatedDistribution":
        variable = getattr(variable, "_dist", None)
    return variable is not None


# The families that _compiler/backend/draws.py has a formula for.
CLOSED_FORMS = (
    "uniform",
    "norm",
    "lognorm",
    "expon",
    "weibull_min",
    "pareto",
    "lomax",
    "logistic",
    "gumbel_r",
    "rayleigh",
    "loguniform",
)
_MOST_OUTCOMES = 2**20


@dataclass(frozen=True)
class Standard:
    """Distinct marginals, their means and supports, and the one that each entry has."""

    marginals: Sequence[Marginal]
    mean: Floats
    low: Floats
    high: Floats
    choice: NDArray[np.intp]


# A marginal with its mean and the ends of its support.
_Described = tuple[Marginal, float, float, float]


def read_marginals(distribution: Any) -> tuple[Standard, Floats, Floats]:
    """Marginals, locations and scales that broadcast together to the given distribution."""
    from scipy import stats

    families = (stats.rv_continuous, stats.rv_discrete)
    if isinstance(distribution, families):
        if distribution.numargs and not hasattr(distribution, "xk"):
            raise UnusableError(
                f"is a family and not yet a distribution. Call it with its arguments, as in "
                f"stats.{distribution.name}({distribution.shapes})."
            )
        return _read_family(distribution, (), {})
    if isinstance(getattr(distribution, "dist", None), families):
        if distribution.dist.name == "poisson_binom":  # Its one argument has an axis of its own.
            for name, value in [
                *zip(("p", "loc"), distribution.args, strict=False),
                *distribution.kwds.items(),
            ]:
                real_argument(value, name)
            return _read_entries(distribution, "ppf", True), np.zeros(()), np.ones(())
        return _read_family(distribution.dist, distribution.args, distribution.kwds)
    if not isinstance(distribution, type) and hasattr(distribution, "iccdf"):
        return _read_variable(in_float64(distribution))
    raise UnusableError(
        f"needs a one-dimensional SciPy distribution with its arguments, such as stats.norm(0, 1), "
        f"or stats.multivariate_normal(mean, cov), but got {type(distribution).__name__}. For "
        "data, or draws of any other distribution, use game.scenarios."
    )


def _read_family(family: Any, args: Any, keywords: Any) -> tuple[Standard, Floats, Floats]:
    from scipy import stats

    _require_more_than_draws(family)
    names = family.shapes.replace(",", " ").split() if family.numargs else []
    given = {"loc": 0.0, "scale": 1.0, **keywords}
    given.update(zip([*names, "loc", "scale"], args, strict=False))
    loc, scale = (real_argument(given[key], key, allow_infinite=False) for key in ("loc", "scale"))
    arguments = [real_argument(given[key], key) for key in names]
    require_room(*(array.shape for array in (loc, scale, *arguments)))
    shapes = np.broadcast_arrays(*arguments)
    require_valid(scale > 0, {"scale": scale})
    if any(array.size == 0 for array in (loc, scale, *shapes)):
        raise UnusableError("has a distribution with an empty argument. Give it some entries.")
    rows, choice = _distinct(shapes)
    low, high = (np.broadcast_to(end, len(rows)).astype(float) for end in family.support(*rows.T))
    require_valid(~(np.isnan(low) | np.isnan(high))[choice], dict(zip(names, shapes, strict=True)))
    for name in CLOSED_FORMS:
        if type(family) is type(getattr(stats, name)) and np.isfinite(rows).all():
            formulas = [Formula(name, tuple(row)) for row in rows.tolist()]
            mean = np.broadcast_to(family.mean(*rows.T), len(rows))
            return Standard(formulas, mean, low, high, choice), loc, scale
    read = _discrete if isinstance(family, stats.rv_discrete) else _continuous
    described = [read(family, *entry) for entry in zip(rows.tolist(), low, high, strict=True)]
    return _collect(described, choice), loc, scale


def _distinct(columns: Sequence[Any]) -> tuple[Floats, NDArray[np.intp]]:
    """The distinct tuples among equally shaped arrays, and which one each position holds."""
    if not len(columns):
        return np.empty((1, 0)), np.zeros((), dtype=np.intp)
    rows = np.column_stack([np.ravel(column) for column in columns])
    rows, choice = np.unique(rows, axis=0, return_inverse=True)
    return rows, choice.reshape(np.shape(columns[0]))


def _collect(described: Sequence[_Described], choice: NDArray[np.intp]) -> Standard:
    mean, low, high = np.array([entry[1:] for entry in described], dtype=np.float64).T
    return Standard([entry[0] for entry in described], mean, low, high, choice)


def _defines(family: Any, *methods: str) -> bool:
    """Whether a family has its own version of any of these methods, not SciPy's generic one."""
    from scipy import stats

    base = stats.rv_discrete if isinstance(family, stats.rv_discrete) else stats.rv_continuous
    return any(getattr(type(family), name) is not getattr(base, name) for name in methods)


def _require_more_than_draws(family: Any) -> None:
    """SciPy's generic density and distribution function are each defined by the other."""
    from scipy import stats

    is_discrete = isinstance(family, stats.rv_discrete)
    needed = ("_pmf", "_cdf") if is_discrete else ("_pdf", "_logpdf", "_cdf", "_ppf")
    if not (_defines(family, *needed) or vars(family).keys() & {"xk", *needed}):
        raise UnusableError(
            f"has a distribution that defines none of {', '.join(needed)}, so it has no quantiles. "
            "Define one of them, or give draws of it to game.scenarios."
        )


def _on_arrays(method: Any, arguments: Sequence[float]) -> Function:
    """`method` as a function of an array, even if it was written for one number at a time."""

    def one(x: float) -> float:
        try:
            return float(method(x, *arguments))
        except (ArithmeticError, RuntimeError, ValueError):
            return np.nan

    def function(x: Floats) -> Floats:
        try:
            return np.asarray(method(x, *arguments), dtype=np.float64)
        except (ArithmeticError, RuntimeError, TypeError, ValueError):
            return np.array([one(entry) for entry in x])

    return function


def _continuous(family: Any, arguments: list[float], low: float, high: float) -> _Described:
    lower, upper = _quantile_functions(family, arguments, low, high)
    # Without a histogram's own record of its kinks, they are found by bisection.
    tabulated = tabulate(lower, upper, low, high, getattr(family, "_hcdf", None))
    stated = float(family.mean(*arguments)) if _defines(family, "_stats", "_munp") else np.nan
    return Curve(tabulated.table), _trusted_mean(tabulated, stated), low, high


def _quantile_functions(
    family: Any, arguments: list[float], low: float, high: float
) -> tuple[Function, Function]:
    cdf, sf = _on_arrays(family.cdf, arguments), _on_arrays(family.sf, arguments)
    has_cdf = _defines(family, "_cdf")
    if _defines(family, "_ppf"):
        ppf, isf = _on_arrays(family.ppf, arguments), _on_arrays(family.isf, arguments)
        if not has_cdf:
            return ppf, isf
        return tail_inverse(cdf, 1, low, high, ppf), tail_inverse(sf, -1, low, high, isf)
    if _defines(family, "_pdf", "_logpdf"):
        logarithm = _on_arrays(family.logpdf, arguments)
        # SciPy's generic density differentiates the distribution function, whatever else there is.
        has_pdf = has_cdf or _defines(family, "_pdf")
        pdf = _on_arrays(family.pdf, arguments) if has_pdf else lambda x: np.exp(logarithm(x))
        density = IntegratedDensity(pdf, low, high)
        if abs(density.mass - 1) < (1e-9 if has_cdf else 1e-6):
            return density.lower, density.upper
        if not has_cdf:
            raise UnusableError(
                f"has a density whose integral was found to be {density.mass:.6g}, not 1. "
                "Normalise it, state its support with a= and b=, or define _cdf or _ppf."
            )
    return tail_inverse(cdf, 1, low, high), tail_inverse(sf, -1, low, high)


def _trusted_mean(tabulated: Tabulated, stated: float) -> float:
    """A formula's mean if the table bears it out, else the table's if its tails are light."""
    gap, spread, remote = abs(stated - tabulated.mean), tabulated.spread, tabulated.remote_moment
    if remote < 1e-9 * spread:
        return stated if gap < 1e-9 * spread else tabulated.mean
    return stated if gap < 1e-8 * spread + 10 * remote and remote < 1e-2 * spread else np.nan


def _discrete(family: Any, arguments: list[float], low: float, high: float) -> _Described:
    from scipy import stats

    if hasattr(family, "xk"):
        values, weights = real_argument(family.xk, "xk"), real_argument(family.pk, "pk")
        values, weights = values[weights > 0], weights[weights > 0]
        if not np.isfinite(values).all():
            raise UnusableError("has a value that is not finite. Remove it from the distribution.")
        return _described_atoms(Atoms.weighted(len(values), weights, values), low, high)
    if type(family) is type(stats.randint) and high - low < 2.0**52:
        count = int(high - low) + 1
        atoms = Atoms(count, None, None, count if count <= _MOST_OUTCOMES else 0, low)
        return atoms, (low + high) / 2, low, high
    mass = _on_arrays(family.pmf, arguments)
    # Atoms are listed singly near the centre, so a lower end that is likely makes the best one.
    at_low = mass(np.array([low]))[0] if np.isfinite(low) else 0.0
    centre = low if high - low <= 128 or at_low > 1e-6 else float(family.ppf(0.5, *arguments))
    if at_low > 1e-3 * mass(np.array([centre]))[0]:
        centre = low
    return _described_atoms(_lattice(mass, centre, low, high), low, high)


def _lattice(mass: Function, centre: float, low: float, high: float) -> Atoms:
    require_valid(np.asarray(np.isfinite(centre)), {})
    return lattice_atoms(mass, centre, low, high)


def _described_atoms(atoms: Atoms, low: float, high: float) -> _Described:
    assert atoms.values is not None
    weights = np.full(atoms.count, 1 / atoms.count) if atoms.weights is None else atoms.weights
    mean = float((weights * atoms.values).sum())
    if atoms.outcomes:
        return atoms, mean, atoms.values[0], atoms.values[-1]
    moments = weights * np.abs(atoms.values - mean)
    remote = np.minimum(np.cumsum(weights), np.cumsum(weights[::-1])[::-1]) < 2.0**-48
    cut_short = (weights[[0, -1]] >= 2.0**-48) & np.isinf([low, high])
    heavy = cut_short.any() or moments[remote].sum() > 1e-8 * moments.sum()
    return atoms, np.nan if heavy and not np.isfinite(high - low) else mean, low, high


def _read_variable(variable: Any) -> tuple[Standard, Floats, Floats]:
    """Read a distribution of the `stats.Normal(...)` kind."""
    from scipy import stats

    require_room(*map(np.shape, given_arguments(variable).values()))
    # SciPy turns every argument of an invalid entry to NaN, so the given ones are shown.
    require_valid(~np.isnan(variable.support()[0]), given_arguments(variable))
    kind = type(variable).__name__ if type(variable).__module__.startswith("scipy.") else ""
    if kind in ("Normal", "StandardNormal"):
        return _read_family(stats.norm, (variable.mu, variable.sigma), {})
    if kind == "Uniform":
        return _read_family(stats.uniform, (variable.a, variable.b - variable.a), {})
    if kind == "Logistic":
        return _read_family(stats.logistic, (), {})
    if kind == "Binomial":
        return _read_family(stats.binom, (variable.n, variable.p), {})
    if kind == "ShiftedScaledDistribution" and hasattr(variable, "_dist"):
        standard, loc, scale = _read_variable(variable._dist)
        loc, scale = np.asarray(variable.loc + variable.scale * loc), variable.scale * scale
        require_valid(np.isfinite(loc + scale) & (scale != 0), {"loc": loc, "scale": scale})
        return standard, loc, np.asarray(scale)
    discrete = any(base.__name__ == "DiscreteDistribution" for base in type(variable).__mro__)
    return _read_entries(variable, "icdf", discrete), np.zeros(()), np.ones(())


class _Entry:
    """One entry of a distribution with array arguments, for which SciPy has no indexing."""

    def __init__(self, whole: Any, shape: tuple[int, ...], index: int) -> None:
        self.source, self.shape, self.index = whole, shape, index

    def isolate(self, probes: Floats, quantiles: Floats) -> None:
        """Drop the other entries, which is much faster, if the result proves to be the same."""
        try:
            single = with_arguments(
                self.source,
                {
                    name: np.broadcast_to(value, self.shape).flat[self.index]
                    for name, value in given_arguments(self.source).items()
                },
            )
            if np.allclose(single.icdf(probes), quantiles, rtol=1e-12, atol=0):
                self.source, self.shape, self.index = single, (), 0
        except (AttributeError, KeyError, TypeError, ValueError):
            return

    def function(self, method: str) -> Function:
        def evaluate(x: Floats) -> Floats:
            values = getattr(self.source, method)(x.reshape(-1, *[1] * len(self.shape)))
            return np.asarray(values, dtype=np.float64).reshape(len(x), -1)[:, self.index]

        return evaluate

    def tail(self, method: str) -> Function:
        if not is_truncated(self.source):
            return self.function(method)
        # SciPy integrates the density for these tails, but has formulas for their logarithms.
        logarithm = self.function(f"log{method}")
        return lambda x: np.exp(logarithm(x))

    def formula_mean(self) -> float:
        try:
            return float(np.ravel(self.source.mean(method="formula"))[self.index])
        except NotImplementedError:
            return np.nan


def _read_entries(whole: Any, quantile: str, discrete: bool) -> Standard:
    """Read a distribution whose arguments are hidden. Entries with equal quantiles are one."""
    probes = np.array([0.5, 1e-9, 0.01, 0.2, 0.4, 0.7, 0.9, 0.999, 1 - 1e-9])
    shape = np.shape(getattr(whole, quantile)(0.5))
    quantiles = getattr(whole, quantile)(probes.reshape(-1, *[1] * len(shape)))
    ends = [np.broadcast_to(end, shape) for end in whole.support()]
    if 0 in shape:
        raise UnusableError("has a distribution with an empty argument. Give it some entries.")
    is_undefined = np.isnan(quantiles[0]) | np.isnan(ends[0]) | np.isnan(ends[1])
    require_valid(~is_undefined, given_arguments(whole))
    # Different discrete entries can share every one of these quantiles.
    identity = np.arange(np.prod(shape)).reshape(shape) * discrete
    rows, choice = _distinct([identity, *ends, *quantiles])
    described = []
    for row, index in zip(rows, np.unique(choice, return_index=True)[1], strict=True):
        entry, low, high = _Entry(whole, shape, index), row[1], row[2]
        if shape:
            entry.isolate(probes, row[3:])
        if discrete:
            atoms = _lattice(entry.function("pmf"), row[3], low, high)
            described.append(_described_atoms(atoms, low, high))
        else:
            lower = tail_inverse(entry.tail("cdf"), 1, low, high, entry.function("icdf"))
            upper = tail_inverse(entry.tail("ccdf"), -1, low, high, entry.function("iccdf"))
            tabulated = tabulate(lower, upper, low, high)
            mean = _trusted_mean(tabulated, entry.formula_mean())
            described.append((Curve(tabulated.table), mean, low, high))
    return _collect(described, choice)
