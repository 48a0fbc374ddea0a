"""`hg.diagnose`: whether a game has the properties that the methods' guarantees assume."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

from hiergames._compiler.proofs.curvature import Curvature, unproved_leaders
from hiergames._compiler.proofs.monotonicity import Coupling
from hiergames._model.game import Game
from hiergames._model.spec import Floats
from hiergames._runtime.failures import show_values
from hiergames._runtime.session import open_session
from hiergames._util.errors import ModelError
from hiergames._verification.counterexamples import Counterexample, Probes, Survey


@dataclass(frozen=True, eq=False, repr=False)
class Verdict:
    """Whether a game has one property. It tests and compares as its truth value.

    Attributes
    ----------
    proved : bool
        Whether it follows from the game's structure. If not, a true verdict is only unrefuted.
    counterexample : tuple of dict, or None
        For a false verdict, the points that refute the property. Printing it says how they do.
    """

    proved: bool
    counterexample: tuple[dict[str, Floats], ...] | None = None
    _reason: str = field(default="", kw_only=True)

    def __bool__(self) -> bool:
        return self.counterexample is None

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Verdict | int | np.bool_):
            return bool(self) == (other if isinstance(other, int) else bool(other))
        return NotImplemented

    def __hash__(self) -> int:
        return hash(bool(self))

    def __repr__(self) -> str:
        if self.counterexample is None:
            return "True (proved)" if self.proved else "True (unrefuted, but not proved)"
        points = "".join(f"\n    {show_values(point)}" for point in self.counterexample)
        return f"False (counterexample: {self._reason}){points}"


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """What `diagnose` found.

    Attributes
    ----------
    convex : Verdict
        Each leader's expected cost and constraints are convex in its own decisions.
    monotone : Verdict
        The leaders' map is monotone: each one's gradient in its own decisions, or its `vi` map.
    potential : Verdict
        That map is the gradient of a single function.
    """

    convex: Verdict
    monotone: Verdict
    potential: Verdict

    def __repr__(self) -> str:
        return f"convex: {self.convex}\nmonotone: {self.monotone}\npotential: {self.potential}"


def diagnose(game: Game, *, rng: Any = None, parameters: dict[str, Any] | None = None) -> Diagnosis:
    """Find out whether the leaders' game, with the followers' reaction put in, is well behaved.

    Each property is proved from the game's structure where that is possible, and otherwise probed
    at feasible points of many scales.

    Parameters
    ----------
    game : Game
    rng, parameters : optional
        As in `solve`.

    Returns
    -------
    Diagnosis
        `convex`, `monotone` and `potential`, each a truth value with `proved` and `counterexample`.
    """
    session = open_session(game, parameters, rng)
    problem = session.problem
    if not len(session.bounds[0]):
        raise ModelError("The game has no leaders, so there is no leaders' game to diagnose.")

    @cache
    def probes() -> Probes:
        return Probes(Survey(session))

    def probed(found: Counterexample | None) -> Verdict:
        if found is None:
            return Verdict(False)
        return Verdict(False, tuple(map(problem.upper.by_name, found.points)), _reason=found.text)

    with np.errstate(all="ignore"):
        unproved = unproved_leaders(problem, session.parameters)
        with problem.lock:
            coupling = Coupling(Curvature(problem, session.parameters))
            is_monotone, has_potential = coupling.proves_monotone(), coupling.proves_potential()
        bulge = probes().against_convexity(unproved) if unproved else None
        # A cost that is not convex has a gradient that is not monotone.
        fall = bulge if bulge is not None and bulge.is_about_costs else None
        return Diagnosis(
            probed(bulge) if unproved else Verdict(True),
            Verdict(True) if is_monotone else probed(probes().against_monotonicity() or fall),
            Verdict(True) if has_potential else probed(probes().against_potential()),
        )
