"""`hg.verify`: each leader's best deviation from a point."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np

from hiergames._api.evaluate import session_at
from hiergames._compiler.problem import problem_of
from hiergames._compiler.ties import with_ties
from hiergames._kernels.newton import NARROW_STEP
from hiergames._model.game import Game
from hiergames._model.spec import Floats
from hiergames._operators.follower_checks import require_unshared_ties
from hiergames._operators.operator import Operator
from hiergames._operators.start import with_thresholds
from hiergames._operators.tails import plan_for
from hiergames._results.result import Result
from hiergames._runtime.failures import show_values
from hiergames._runtime.session import Session
from hiergames._sampling.plan import SamplePlan
from hiergames._solvers.joint.route import branches_on_whole_numbers, settles_ties
from hiergames._solvers.whole.lattice import is_whole, require_practical
from hiergames._util.errors import ModelError, Undefined
from hiergames._verification.audit import Audit
from hiergames._verification.joint_audit import JointAudit
from hiergames._verification.leader_problem import RESOLUTION
from hiergames._verification.regret import Claim
from hiergames._verification.sizes import decision_sizes, largest_magnitudes, natural_sizes
from hiergames._verification.whole_regret import WholeAudit


class Verification:
    """What `verify` found.

    Attributes
    ----------
    is_equilibrium : bool
        Whether the point is feasible and nobody was found to gain by deviating.
    gains : dict of arrays
        By variable, what each of its owners gains by its best deviation; for a `vi` player, its
        residual. Gains too small to count are reported too.
    deviations : dict of arrays
        By variable, each owner's best deviation while the others stay.
    """

    def __init__(
        self, gains: dict[str, Any], deviations: dict[str, Any], objections: list[str]
    ) -> None:
        self.is_equilibrium, self.gains, self.deviations = not objections, gains, deviations
        self._objections = objections

    def __bool__(self) -> bool:
        return self.is_equilibrium

    def __repr__(self) -> str:
        verdict = "An equilibrium: no deviation was found that gains more than error and noise."
        if self._objections:
            verdict = " ".join(["Not an equilibrium.", *self._objections])
        gains, deviations = show_values(self.gains), show_values(self.deviations)
        return f"{verdict}\nGains: {gains}\nDeviations: {deviations}"


def verify(
    game: Game,
    point: Result | dict[str, Any],
    *,
    rng: Any = None,
    threads: int | None = None,
    parameters: dict[str, Any] | None = None,
    ties: str | None = None,
) -> Verification:
    """Search each leader's whole feasible set for a better decision, while its rivals stay.

    A gain counts if it stands out from sampling noise on fresh draws, and if the point's own error
    cannot explain it. That error is taken from a successful `Result`, and is at least 1e-4 of each
    variable's largest magnitude. A search can refute an equilibrium, but never prove one.

    Parameters
    ----------
    game : Game
    point : Result or dict
        The leaders' decisions by name.
    rng, threads, parameters, ties : optional
        As in `solve`. A `Result` of this game brings its own parameters.

    Returns
    -------
    Verification
        With `is_equilibrium`, and `gains` and `deviations` by variable name.
    """
    session, full = session_at(game, point, parameters, rng, threads)
    given = full[: session.problem.upper.decisions]
    if not given.size:
        raise ModelError("The game has no leaders, so nobody can deviate. Use hg.reaction.")
    model = with_ties(session.problem.model, ties)
    session = Session(problem_of(model), session.parameters, session.key, session.threads)
    require_practical(model)
    with np.errstate(all="ignore"):
        require_unshared_ties(session, full)
        if settles_ties(session) or (is_whole(model).any() and branches_on_whole_numbers(session)):
            return _verification(JointAudit(session, given, _known_error(session, point)))
        inside = np.clip(given, *(bound[: len(given)] for bound in session.bounds))
        session.simulators_must_be_finite = False
        if is_whole(model).any():
            error = np.maximum(
                RESOLUTION * largest_magnitudes(session, inside), _known_error(session, point)
            )
            return _verification(WholeAudit(session, given, error))
        sizes = decision_sizes(session, inside, *natural_sizes(session, inside))
        # A variable near zero is taken to be off by no more than its distance from zero.
        doubt = np.clip(
            largest_magnitudes(session, inside), NARROW_STEP * sizes, RESOLUTION * sizes
        )
        error = np.maximum(doubt, _known_error(session, point))
        audit = Audit(
            Operator(session), Claim(inside, error, sizes, _plan_at(session, inside)), given
        )
    return _verification(audit)


def _plan_at(session: Session, decisions: Floats) -> SamplePlan:
    """With the rare events that matter at the point itself, as a solve would have found them."""
    problem, point = session.problem, np.zeros(session.problem.size)
    point[: len(decisions)] = decisions
    plan = SamplePlan().grown(4)
    if not Operator(session).is_defined(point, plan):
        return plan
    with contextlib.suppress(Undefined):
        point = with_thresholds(session, point)
    for compile_ in [problem.values, problem.field][: 1 + problem.has_derivatives]:
        plan = plan_for(session, plan, compile_, point)
    return plan


def _known_error(session: Session, point: Any) -> Floats | float:
    if not (isinstance(point, Result) and point.success):
        return 0.0
    names = [variable.name for variable in session.problem.model.variables if variable.is_leader]
    return np.concatenate([np.ravel(point.error(name)) for name in names])


def _verification(audit: Audit | JointAudit | WholeAudit) -> Verification:
    by_entry = np.empty(len(audit.best))
    for gain, leader in zip(audit.gains, audit.upper.leaders, strict=True):
        by_entry[leader.entries[: len(leader.player.decisions)]] = gain
    gains = audit.upper.by_name(by_entry)
    for variable in audit.upper.model.variables:
        if variable.is_leader:
            rows = gains[variable.name].reshape(len(variable.nodes) if variable.count else 1, -1)[
                :, 0
            ]
            if variable.owners is not None:
                rows = rows[np.unique(variable.owners, return_index=True)[1]]
            gains[variable.name] = rows if variable.count else rows[0]
    deviations = {name: values[()] for name, values in audit.upper.by_name(audit.best).items()}
    return Verification(gains, deviations, audit.objections)
