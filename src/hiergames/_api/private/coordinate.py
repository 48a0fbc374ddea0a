"""`hg.coordinate`."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from hiergames._api.private.roster import Roster
from hiergames._api.private.rounds import Rounds
from hiergames._model.game import Game
from hiergames._model.labels.axis import labels_or_none
from hiergames._model.spec import Floats, Model
from hiergames._results.result import Result, State, point_values
from hiergames._solvers.driver import MAX_RESTARTS, SolveStatus
from hiergames._solvers.estimate import Estimate, Uncertainty
from hiergames._solvers.history import History
from hiergames._util.deadline import BudgetSpent
from hiergames._util.errors import ConvergenceWarning, ModelError, SolveError
from hiergames._util.text import listing
from hiergames._util.validation import positive_number, root_key

# From the weakest verdict to the strongest.
CHECKS = ("skipped", "partial", "all", "proved")
# Of the tolerance, what the error of a player's closing response may be.
VERDICT_SHARE = 0.5


def coordinate(
    players: Iterable[Any],
    *,
    rtol: float = 1e-3,
    start: Result | dict[str, Any] | None = None,
    rng: Any = None,
    max_time: float | None = None,
    callback: Callable[[Result], object] | None = None,
) -> Result:
    """Find an equilibrium of leaders who keep their objectives, constraints and data private.

    Players are asked in random order for a relaxed, inexact proximal best response to the present
    decisions. That converges in potential games with convex costs. Decisions themselves reveal
    something about costs, and nothing here is a cryptographic guarantee.

    Parameters
    ----------
    players : list of Player
        Or Dask actors that hold them, or the futures of such actors.
    rtol : float, optional
        Stop once each decision's error is at most this times the largest magnitude in its variable.
    start : Result or dict, optional
        Decisions by name. Those left out are chosen by their owners.
    rng : optional
        As in `solve`. It fixes every bit, wherever the players run.
    max_time : float, optional
        The most seconds.
    callback : callable, optional
        Gets the `Result` so far whenever all players have had a turn, and stops the run by
        returning true.

    Returns
    -------
    Result
        It answers by name, and only for leaders. `success` needs the tolerance, and each player's
        verdict after its own search for a deviation.

    Raises
    ------
    ModelError
        The players disagree on names or shapes, or a variable has no player or two.
    SolveError
        A player failed or was lost. Its `result` holds the last good decisions, and its text holds
        nothing of that player's.
    """
    seconds = math.inf if max_time is None else positive_number(max_time, "max_time")
    deadline, rtol, key = time.monotonic() + seconds, positive_number(rtol, "rtol"), root_key(rng)
    if callback is not None and not callable(callback):
        raise ModelError(f"callback must be a function of the result so far, not {callback!r}.")
    run = Coordination(Roster(players, deadline), rtol, key, start)
    try:
        run.drive(callback)
    except BudgetSpent:
        run.end(SolveStatus.BUDGET, "The time ran out. Raise max_time or rtol.")
    except SolveError as error:
        run.end(SolveStatus.FAILED, str(error))
        error.result = run.result()
        raise
    except KeyboardInterrupt as interrupt:
        run.end(SolveStatus.STOPPED, "Interrupted.")
        interrupt.result = run.result()  # type: ignore[attr-defined]
        raise
    result = run.result()
    if not result.success and result.status is not SolveStatus.STOPPED:
        warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
    return result


def _public_model(roster: Roster) -> Model:
    """All that is public of the game, so that its result can be printed, saved and plotted."""
    public = Game()
    for name, form in roster.forms.items():
        public.minimize(public.leader(name, form.shape), 0.0)
    model = public._snapshot()
    variables = [
        replace(variable, labels=labels_or_none(roster.forms[variable.name].axes))
        for variable in model.variables
    ]
    return replace(model, variables=tuple(variables))


class Coordination:
    def __init__(self, roster: Roster, rtol: float, key: int, start: Any) -> None:
        self._roster, self._rtol, self._key = roster, rtol, key
        self._model = _public_model(roster)
        self._start = point_values(self._model, {} if start is None else start, partial=True)
        self._rng, self._history = np.random.default_rng(key), History(len(self._start))
        self._rounds: Rounds | None = None
        self._check, self._doubt = "skipped", np.zeros_like(self._start)
        self.end(SolveStatus.STOPPED, "The run has not finished.")

    def end(self, status: SolveStatus, message: str) -> None:
        self._status, self._message = status, message

    def drive(self, callback: Callable[[Result], object] | None) -> None:
        self._rounds = rounds = self._begin()
        restarts = 0
        while True:
            for _ in rounds.leg():
                estimate = Estimate(rounds.point, rounds.residual, "")
                self._history.record(self._roster.samples, estimate)
                if callback is not None and callback(self.result()):
                    return self.end(SolveStatus.STOPPED, "Stopped by the callback.")
            if rounds.error_ratio <= 1:
                better = self._hear_verdicts(rounds)
                if better is None or restarts == MAX_RESTARTS:
                    return None
                restarts += 1
                rounds.restart(better)
                self.end(SolveStatus.STOPPED, "The run has not finished.")
            elif rounds.is_circling or rounds.is_spent:
                return self._give_up(rounds)

    def result(self) -> Result:
        rounds, size = self._rounds, len(self._start)
        known = Uncertainty.unknown(size)
        if rounds is not None and rounds.errors is not None and self._status != "not_equilibrium":
            bias = rounds.errors.bias + np.maximum(self._doubt - rounds.errors.total, 0)
            known = Uncertainty(rounds.errors.replicates, bias, np.zeros(size))
        point, residual = (rounds.point, rounds.residual) if rounds else (self._start, math.nan)
        route = f"Route: ARSPBR among private players, in {self._roster.rounds:,} rounds."
        state = State(
            *(str(self._status), f"{self._message} {route}", self._check, residual),
            *(self._roster.samples, self._history.arrays(), np.empty(0), self._key),
            *(point.copy(), self._rtol, known),
        )
        return Result._restored(self._model, state, 0)

    def _begin(self) -> Rounds:
        natural = np.zeros_like(self._start)
        for seat in self._roster.seats:
            reply = self._roster.ask(seat, "_begin", self._start[seat.profile], self._new_key())
            self._start[seat.own], natural[seat.own] = reply.decisions[0], reply.errors
        return Rounds(self._roster, self._start, natural, self._rtol, self._rng)

    def _hear_verdicts(self, rounds: Rounds) -> Floats | None:
        """End the run by the players' verdicts. If one would move, give the point where it has."""
        assert rounds.errors is not None
        roster, point, allowed = self._roster, rounds.point, rounds.allowed(rounds.errors.total)
        best, doubt, checks, movers, unsure = point.copy(), np.zeros_like(point), [], [], []
        for seat in roster.seats:
            asked = point[seat.profile], self._new_key(), VERDICT_SHARE * self._rtol
            reply = roster.ask(seat, "_judge", *asked, roster.seconds_left)
            if reply.verdict is None:
                unsure.append(seat.name)
                continue
            best[seat.own] = reply.decisions[0]
            doubt[seat.own] = np.abs(best - point)[seat.own] - reply.errors
            checks.append(reply.verdict)
            movers += [seat] * bool((doubt > allowed)[seat.own].any())
        rounds.residual = float(np.linalg.norm(best - point))
        if movers:
            self.end(
                SolveStatus.NOT_EQUILIBRIUM,
                f"Player {listing([seat.name for seat in movers])} would rather move. The game may "
                "have no equilibrium; or try another start.",
            )
            better = point.copy()
            # One at a time: two who both leave a point may each do so only if the other stays.
            better[movers[0].own] = best[movers[0].own]
            for seat in movers:
                roster.ask(seat, "_take_care")
            return better
        if unsure:
            self.end(
                SolveStatus.FAILED,
                f"The responses have settled, but player {listing(unsure)} could not confirm that "
                "its decision is its best. Raise rtol, or have it solve its own game to see why.",
            )
        else:
            self._check, self._doubt = min(checks, key=CHECKS.index), doubt
            self.end(SolveStatus.CONVERGED, "The tolerance was met, and every player agrees.")
        return None

    def _give_up(self, rounds: Rounds) -> None:
        if rounds.errors is None:
            self.end(
                SolveStatus.FAILED,
                "The best responses do not settle: they circle, run away, or drift along a line of "
                "equilibria. This method suits potential games; hg.solve, given all objectives, "
                "suits others too.",
            )
        else:
            self.end(
                SolveStatus.BUDGET,
                f"The error stays at {rounds.error_ratio:.2g} times the tolerance. Raise rtol, or "
                "see whether the best responses circle, as they can in a game with no potential.",
            )

    def _new_key(self) -> int:
        return int(self._rng.integers(2**63))
