"""What a checkpoint knows its game and its method by.

Nothing here depends on node numbers, which change with expressions that the game does not use.
Checkpoints store these digests, so a change to them needs a new format version.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from hiergames._graph import operations as ops
from hiergames._model.distributions.laws import GaussianLaw, IndependentLaw, Law, TableLaw
from hiergames._model.distributions.marginals import Atoms, Curve, Marginal
from hiergames._model.spec import Model
from hiergames._runtime.journal import digest

COUNTERS = 1, 2, 3, 10, 100


def game_fingerprint(model: Model) -> str:
    """Of the structure and data. A simulator counts by its shapes; parameters' values do not."""
    graph = model.graph
    roots = [node for p in model.players for node in (*(p.vi_map or ()), p.loss or 0)]
    arrays = [array for v in model.variables for array in (v.lower, v.upper)]
    for array in arrays + [constraint.rows for constraint in model.constraints]:
        roots += array.ravel().tolist()
    known: dict[int, bytes] = {}
    for node in graph.reachable(roots):
        op, data, args = graph.op[node], graph.data[node], [known[a] for a in graph.args[node]]
        if op is ops.LINEAR:
            terms = sorted(zip(args, data[0], strict=True))
            args, data = [arg for arg, _ in terms], np.array([*(w for _, w in terms), data[1]])
        elif op is ops.MULTIPLY:
            args.sort()
        elif op is ops.EXTERNAL:
            data = model.simulators[data].input_shapes, model.simulators[data].output_shape
        known[node] = digest(op.name, b"".join(args), data)

    def of(nodes: Any) -> tuple[Any, ...]:
        return np.shape(nodes), b"".join(known[node] for node in np.ravel(nodes).tolist())

    groups: dict[int, bytes] = {}
    for constraint in model.constraints:
        for bound in constraint.binds:
            groups[id(bound)] = groups.get(id(bound)) or digest(np.array(bound, dtype=np.int64))
    return digest(
        [(v.name, v.is_leader, v.count, of(v.lower), of(v.upper)) for v in model.variables],
        [(p.name, p.nodes.shape) for p in model.parameters],
        [(r.name, r.nodes.shape, _law(r.law)) for r in model.randoms],
        [
            ([graph.data[d] for d in p.decisions], of(p.vi_map or p.loss or 0))
            for p in model.players
        ],
        [(p.is_leader, p.vi_map is None, *map(float, p.risk or ())) for p in model.players],
        [
            (c.is_equality, of(c.rows), b"".join(groups[id(bound)] for bound in c.binds))
            for c in model.constraints
        ],
        # Only if present, so that the digests of games without them stay as they were.
        *(("integer", v.name) for v in model.variables if v.is_integer),
        *["optimistic"] * model.is_optimistic,
    ).hex()


def method_fingerprint(method: Any) -> str:
    """Of the settings that were given. A schedule counts by its values at a few counters."""
    names = [f.name for f in dataclasses.fields(method)] if dataclasses.is_dataclass(method) else []
    given = {name: getattr(method, name) for name in sorted(names)}
    settings = [(name, _setting(value)) for name, value in given.items() if value is not None]
    return digest(type(method).__name__, settings).hex()


def _setting(value: Any) -> Any:
    if not callable(value):
        return value if isinstance(value, str) else np.asarray(value, dtype=np.float64)
    values = []
    for counter in COUNTERS:
        try:
            values.append(float(value(counter)))
        except (ArithmeticError, LookupError, TypeError, ValueError):
            break
    return _rounded(values)


def _law(law: Law) -> tuple[Any, ...]:
    if isinstance(law, TableLaw):
        return law.values, _marginal(law.rows)
    if isinstance(law, GaussianLaw):
        return law.mean, _rounded(np.square(law.factor).sum(axis=1)), _rounded(_mixed(law.factor))
    assert isinstance(law, IndependentLaw)
    distinct = {id(marginal): marginal for marginal in law.marginals}
    digests = {key: digest(_marginal(marginal)) for key, marginal in distinct.items()}
    return law.loc, law.scale, b"".join(digests[id(marginal)] for marginal in law.marginals)


def _mixed(factor: Any) -> Any:
    """The covariance times an irregular vector, which does not depend on the choice of axes."""
    return factor @ (factor.T @ np.sqrt(np.arange(2.0, len(factor) + 2)))


def _marginal(marginal: Marginal) -> tuple[Any, ...]:
    if isinstance(marginal, Atoms):
        weights = None if marginal.weights is None else _rounded(marginal.weights)
        return marginal.count, float(marginal.first), marginal.values, weights
    if isinstance(marginal, Curve):
        return (_rounded(marginal.table),)
    return marginal.family, np.array(marginal.arguments, dtype=np.float64)


def _rounded(computed: Any) -> Any:
    """Computed numbers differ in their last bits from one platform to another."""
    bits = np.array(computed, dtype=np.float64, order="C").view(np.int64)
    return (bits + 2**27) >> 28
