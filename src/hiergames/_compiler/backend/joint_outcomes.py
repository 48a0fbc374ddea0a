"""Independent inputs that each have a rare value, drawn together from one uniform.

Their joint outcomes are ordered from likely to rare. Two outages at once then lie in the upper tail
of a single dimension, where strata can find them; drawn apart, they lie in no input's tail.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hiergames._model.distributions.laws import IndependentLaw
from hiergames._model.distributions.marginals import Atoms, Floats
from hiergames._model.spec import Model

# An input's most likely value has at least this chance.
USUAL = 3 / 4
# Of a group: its tables stay within the processor's second cache.
MAX_OUTCOMES = 2**12


class Member(NamedTuple):
    dimension: int  # The one that its group is drawn from.
    group: Atoms
    outcomes: Floats  # Its own, by joint outcome.


def joint_outcomes(model: Model) -> dict[int, Member]:
    """By dimension, each input that shares its uniform with others."""
    if "joint outcomes" not in model.cache:
        members = (pair for group in _groups(model) if len(group) > 1 for pair in _joined(group))
        model.cache["joint outcomes"] = dict(members)
    found: dict[int, Member] = model.cache["joint outcomes"]
    return found


def _groups(model: Model) -> list[dict[int, Floats]]:
    groups: list[dict[int, Floats]] = [{}]
    first, size = 0, 1
    for law in (random.law for random in model.randoms):
        marginals = law.marginals if isinstance(law, IndependentLaw) and law.atomic else ()
        for dimension, atoms in enumerate(marginals, first):
            if not isinstance(atoms, Atoms) or atoms.weights is None or atoms.outcomes < 2:
                continue
            if atoms.weights.max() >= USUAL and atoms.count**2 <= MAX_OUTCOMES:
                if (size := size * atoms.count) > MAX_OUTCOMES:
                    size = atoms.count
                    groups.append({})
                groups[-1][dimension] = atoms.weights
        first += law.dimensions
    return groups


def _joined(group: dict[int, Floats]) -> list[tuple[int, Member]]:
    digits = np.indices([len(weights) for weights in group.values()]).reshape(len(group), -1)
    chances = np.prod([w[digit] for w, digit in zip(group.values(), digits, strict=True)], axis=0)
    order = np.argsort(-chances, kind="stable")[: np.count_nonzero(chances)]
    atoms = Atoms.weighted(len(order), chances[order])
    return [
        (dimension, Member(min(group), atoms, digit[order].astype(np.float64)))
        for dimension, digit in zip(group, digits, strict=True)
    ]
