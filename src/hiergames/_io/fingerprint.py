"""What a checkpoint knows its game and its method by.

Nothing here depends on node numbers, which change with expressions that the game does not use.
Checkpoints store these digests, so a change to them needs a new format version.
"""

from __future__ import annotations

import base64
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from hiergames._graph import operations as ops
from hiergames._kernels.streams import table_quantiles
from hiergames._model.distributions.laws import GaussianLaw, IndependentLaw, Law, TableLaw
from hiergames._model.distributions.marginals import Atoms, Curve, Marginal
from hiergames._model.spec import Floats, Model
from hiergames._runtime.journal import digest

COUNTERS = 1, 2, 3, 10, 100

# Shares of their scale by which processors may differ. Quantiles are tabulated to 1e-9; the rest
# have only rounding errors.
QUANTILE_SLACK, ROUNDING_SLACK = 1e-7, 1e-11

# Stands in a digest for numbers that were computed from a distribution, not given by the user.
Computed = Callable[[Any], Any]


class GameFingerprint(NamedTuple):
    """Another processor tabulates a distribution a little differently, and no digest survives that.

    So beside the `digest` of everything there is one of the `outline`, which is everything else,
    and there are `measures` of what was computed, each to be compared within its `slack`.
    """

    digest: str
    outline: str
    measures: Floats
    slack: Floats

    @property
    def fields(self) -> dict[str, str]:
        """What a checkpoint stores beside the digest."""
        text = base64.b64encode(self.measures.astype("<f8").tobytes()).decode()
        return {"outline": self.outline, "measures": text}

    def as_stored(self, stored: Mapping[str, Any]) -> Any:
        """The stored digest if that is of this game, and else its own."""
        if stored.get("outline") == self.outline:
            found = np.frombuffer(base64.b64decode(stored["measures"]), "<f8")
            if found.shape == self.slack.shape and (abs(found - self.measures) <= self.slack).all():
                return stored["game"]
        return self.digest


def game_fingerprint(model: Model) -> GameFingerprint:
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
    declared = (
        [(v.name, v.is_leader, v.count, of(v.lower), of(v.upper)) for v in model.variables],
        [(p.name, p.nodes.shape) for p in model.parameters],
    )
    stated = (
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
    )

    def whole(computed: Computed) -> str:
        laws = [(r.name, r.nodes.shape, _law(r.law, computed)) for r in model.randoms]
        return digest(*declared, laws, *stated).hex()

    pairs = [pair for random in model.randoms for pair in _measures(random.law)]
    measures, slack = (np.concatenate([np.empty(0), *(p[k] for p in pairs)]) for k in range(2))
    return GameFingerprint(whole(_rounded), whole(lambda _: None), measures, slack)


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


def _law(law: Law, computed: Computed) -> tuple[Any, ...]:
    if isinstance(law, TableLaw):
        return law.values, _marginal(law.rows, _rounded)
    if isinstance(law, GaussianLaw):
        return law.mean, computed(np.square(law.factor).sum(axis=1)), computed(_mixed(law.factor))
    assert isinstance(law, IndependentLaw)
    distinct = {id(marginal): marginal for marginal in law.marginals}
    digests = {key: digest(_marginal(marginal, computed)) for key, marginal in distinct.items()}
    return law.loc, law.scale, b"".join(digests[id(marginal)] for marginal in law.marginals)


def _mixed(factor: Any) -> Any:
    """The covariance times an irregular vector, which does not depend on the choice of axes."""
    return factor @ (factor.T @ _irregular(len(factor)))


def _marginal(marginal: Marginal, computed: Computed) -> tuple[Any, ...]:
    if isinstance(marginal, Atoms):
        weights = None if marginal.weights is None else computed(marginal.weights)
        return marginal.count, float(marginal.first), marginal.values, weights
    if isinstance(marginal, Curve):
        return (computed(marginal.table),)
    return marginal.family, np.array(marginal.arguments, dtype=np.float64)


def _measures(law: Law) -> Iterator[tuple[Floats, Floats]]:
    """A few numbers that follow all that was computed for a law, and their slack."""
    if isinstance(law, GaussianLaw):
        sizes = np.linalg.norm(law.factor, axis=1)
        yield sizes, ROUNDING_SLACK * sizes
        yield _mixed(law.factor), ROUNDING_SLACK * sizes * (sizes @ _irregular(len(sizes)))
    for marginal in dict.fromkeys(law.marginals if isinstance(law, IndependentLaw) else ()):
        if isinstance(marginal, Curve):
            quantiles = table_quantiles(marginal.table, _probabilities())
            blocks = quantiles.reshape(-1, 256)
            spread = np.ptp(np.quantile(quantiles, [0.25, 0.75]))
            yield blocks.mean(axis=1), QUANTILE_SLACK * (np.abs(blocks).mean(axis=1) + spread)
        elif isinstance(marginal, Atoms) and marginal.weights is not None:
            # Of logarithms, since the weight of a rare outcome matters too.
            terms = np.log(np.maximum(marginal.weights, 1e-300))
            terms *= 1 + np.arange(marginal.count) * np.sqrt(0.5) % 1
            yield terms.sum(keepdims=True), ROUNDING_SLACK * np.abs(terms).sum(keepdims=True)


def _irregular(size: int) -> Floats:
    return np.asarray(np.sqrt(np.arange(2.0, size + 2)))


def _probabilities() -> Floats:
    """Both tails and the bulk. None is a round number, where a distribution may well jump."""
    tail = np.geomspace(np.pi * 1e-9, np.pi * 1e-4, 256)
    bulk = (np.arange(2048.0) + 0.2**0.5) / 2048
    return np.concatenate([tail, bulk, 1 - tail])


def _rounded(computed: Any) -> Any:
    """Computed numbers differ in their last bits from one platform to another."""
    bits = np.array(computed, dtype=np.float64, order="C").view(np.int64)
    return (bits + 2**27) >> 28
