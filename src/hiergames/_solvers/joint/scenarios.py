"""The scenarios that the joint space spans: every outcome, or a small sample."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hiergames._compiler.problem import Problem
from hiergames._model.distributions.laws import IndependentLaw, TableLaw
from hiergames._model.distributions.marginals import Atoms
from hiergames._model.spec import Floats
from hiergames._runtime.session import NOTHING, Session


class Scenarios(NamedTuple):
    values: Floats  # A row of all random inputs for each.
    weights: Floats


def every_outcome(problem: Problem) -> Scenarios:
    """For a game whose `outcome_count` is small. Outcomes that are alike are merged."""
    factors = []
    for random in problem.model.randoms:
        law = random.law
        if isinstance(law, TableLaw):
            factors.append(_possible(law.values, law.rows))
            continue
        for entry, (low, high) in enumerate(zip(law.low, law.high, strict=True)):
            if low == high:
                factors.append(Scenarios(np.array([[low]]), np.ones(1)))
                continue
            assert isinstance(law, IndependentLaw)
            atoms = law.marginals[entry]
            assert isinstance(atoms, Atoms)
            standard = (
                atoms.first + np.arange(atoms.count) if atoms.values is None else atoms.values
            )
            factors.append(
                _possible((law.loc[entry] + law.scale[entry] * standard)[:, None], atoms)
            )
    values, weights = np.empty((1, 0)), np.ones(1)
    for factor in factors:
        repeated = values.repeat(len(factor.weights), axis=0)
        values = np.hstack([repeated, np.tile(factor.values, (len(weights), 1))])
        weights = np.outer(weights, factor.weights).ravel()
    return Scenarios(values, weights)


def _possible(values: Floats, atoms: Atoms) -> Scenarios:
    weights = np.full(atoms.count, 1 / atoms.count) if atoms.weights is None else atoms.weights
    distinct, place = np.unique(values[weights > 0], axis=0, return_inverse=True)
    return Scenarios(distinct, np.bincount(place.ravel(), weights[weights > 0]).astype(float))


def small_sample(session: Session, draws: int, key: int) -> Scenarios:
    """Sobol points; and with no weight, some extremes, in which followers need a solution too."""
    problem = session.problem
    inputs = problem.kept("inputs", lambda: problem.compile_samples(problem.randoms, inputs=0))
    many = session.draws(inputs, NOTHING, key, 1024, quasi=True)
    standard = (many - many.mean(axis=0)) / np.maximum(many.std(axis=0), 1e-300)
    scores = np.column_stack([standard.sum(axis=1), standard[:, :2]])
    extremes = np.unique([scores.argmin(axis=0), scores.argmax(axis=0)])
    # Independent inputs with bounded ranges go all the way to their ends, on the side they lean to.
    laws = [random.law for random in problem.model.randoms]
    is_free = np.concatenate(
        [np.full(len(law.low), isinstance(law, IndependentLaw)) for law in laws]
    )
    low, high = (np.concatenate([getattr(law, end) for law in laws]) for end in ("low", "high"))
    ends = np.where(standard[extremes] < 0, low, high)
    ends = np.where(is_free & np.isfinite(ends), ends, many[extremes])
    weights = np.append(np.full(draws, 1 / draws), np.zeros(len(extremes)))
    return Scenarios(np.vstack([many[:draws], ends]), weights)
