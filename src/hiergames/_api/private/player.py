"""`hg.Player`: the side of a private game that holds one leader's data."""

from __future__ import annotations

import functools
import logging
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from hiergames._api.private.messages import Effort, Form, Introduction, Reply
from hiergames._api.private.responders import (
    SETTINGS,
    KernelResponder,
    OwnProblem,
    suits_the_kernel,
)
from hiergames._graph.graph import Graph
from hiergames._model.game import Game
from hiergames._model.lookup import parameter_vector
from hiergames._model.own_game import own_game
from hiergames._model.owners import joined
from hiergames._model.rules import refuse_whole_numbers
from hiergames._model.spec import Floats, Variable
from hiergames._operators.choice import choose_operator
from hiergames._operators.scales import Scales
from hiergames._operators.start import find_start
from hiergames._results.result import Result
from hiergames._runtime.projector import FeasibleRegion
from hiergames._runtime.session import Session, problem_for
from hiergames._util.errors import ModelError, SolveError
from hiergames._util.text import printable

LOGGER = logging.getLogger("hiergames")


def _discreet(method: Callable[..., Reply]) -> Callable[..., Reply | None]:
    """An error's text can hold a player's data. So it is logged here, and None is sent."""

    @functools.wraps(method)
    def guarded(player: Player, *arguments: Any) -> Reply | None:
        try:
            with np.errstate(all="ignore"):
                return method(player, *arguments)
        except Exception:
            LOGGER.info("%r failed.", player, exc_info=True)
            return None

    return guarded


class Player:
    """One leader's private side of a game, for `coordinate`.

    Only names, shapes, decisions, their errors, counts and a verdict leave it. To keep its data on
    another machine, build it there as a Dask actor: ``client.submit(build, actor=True)``.

    Parameters
    ----------
    game : Game
        With this leader's objective and constraints, and its own model of the followers. Rivals
        are declared as leaders with no objective, under the names that they use themselves. Later
        edits to the game are not seen.
    variable : Expression or list of Expression
        All that this leader decides.
    parameters : dict, optional
        Values by name, in place of the declared ones.

    Raises
    ------
    ModelError
        The variable has no objective, a rival has one, or a constraint involves a rival.
    """

    __module__ = "hiergames"

    def __init__(
        self, game: Game, variable: Any, *, parameters: dict[str, Any] | None = None
    ) -> None:
        if not isinstance(game, Game):
            raise ModelError(f"Expected an hg.Game, not {type(game).__name__}.")
        self._game, own, rivals = own_game(game, variable)
        self._names = Introduction(*({v.name: _form(v) for v in of} for of in (own, rivals)))
        model = problem_for(self._game).model
        refuse_whole_numbers(model, "hg.Player", "State them in one game for hg.solve.")
        declared = model.parameters[: -1 - len(rivals)]
        self._declared = parameter_vector(replace(model, parameters=declared), parameters)
        # Rivals' bounds only serve to guess where they are before they have said so.
        self._rival_bounds = [
            [_fixed(model.graph, node, widest) for v in rivals for node in getattr(v, side).flat]
            for side, widest in (("lower", -np.inf), ("upper", np.inf))
        ]
        self._forget()

    def __repr__(self) -> str:
        return f"<Player of {printable(joined(list(self._names.own)))}>"

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: vars(self)[name] for name in ("_game", "_names", "_declared", "_rival_bounds")
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._forget()

    def _forget(self) -> None:
        """Start afresh, so that a seed fixes a run whatever came before it."""
        self._own = own = OwnProblem(problem_for(self._game), self._declared)
        nowhere = np.zeros(own.size + len(self._rival_bounds[0]))
        self._region = FeasibleRegion(Session(own.problem, own.parameters(nowhere), 0))
        self._region.project(nowhere[: own.size])
        self._kernel: KernelResponder | None = None
        self._natural: Floats | None = None
        self._weights: dict[Effort, Floats] = {}

    def _introduce(self) -> Introduction:
        return self._names

    @_discreet
    def _begin(self, profile: Floats, key: int) -> Reply:
        """A start for the own entries of `profile` that are NaN, and how far off it may be."""
        self._forget()
        own, size, failures = self._own, self._own.size, []
        # A share of the rivals' total is undefined while they all do nothing.
        for guess in (0.0, 1.0):
            known = np.nan_to_num(profile)
            guessed = np.clip(guess, *np.reshape(self._rival_bounds, (2, -1)))
            known[size:] = np.where(np.isnan(profile[size:]), guessed, known[size:])
            session = Session(own.problem, own.parameters(known), key)
            operator = choose_operator(session)
            try:
                start = find_start(operator, profile[:size])
                break
            except SolveError as error:
                failures.append(error)
        else:
            raise failures[0]
        with session.exploring():
            origin = find_start(operator, np.full(size, np.nan), otherwise=start)
            natural = Scales(operator, origin).natural
        if suits_the_kernel(session):
            self._kernel = KernelResponder(own, session, natural, start)
        self._natural = natural[:size]
        return Reply(start[None, :size], self._natural, session.samples)

    @_discreet
    def _project(self, profile: Floats) -> Reply:
        return Reply(self._region.project(profile[: self._own.size])[None], None, 0)

    @_discreet
    def _respond(
        self, profiles: Floats, keys: list[int], effort: Effort, seconds: float | None
    ) -> Reply:
        if self._natural is None:
            raise SolveError("This player was built anew in the middle of a run.")
        if self._kernel is not None:
            found = self._kernel.respond(profiles, keys, effort)
            if found is not None:
                return Reply(found[0], None, found[1])
            self._kernel = None
        if effort not in self._weights:
            self._weights = {
                effort: self._own.proximal_weights(profiles[0], self._natural, keys[0])
            }
        rtol = min(effort.rtol, SETTINGS.loosest_rtol) * 0.5 ** (1 + effort.doublings)
        deadline = None if seconds is None else time.monotonic() + seconds
        results = [
            self._own.solve(profile, key, rtol, deadline, self._weights[effort])
            for profile, key in zip(profiles, keys, strict=True)
        ]
        responses, errors = np.array([self._flat(result) for result in results]).swapaxes(0, 1)
        kept = (1 - SETTINGS.relaxation) * (profiles[:, : self._own.size] - responses)
        return Reply(responses + kept, errors.max(axis=0), sum(r.samples for r in results))

    @_discreet
    def _judge(self, profile: Floats, key: int, rtol: float, seconds: float | None) -> Reply:
        """The best response on fresh draws, after a search of the whole feasible set."""
        deadline = None if seconds is None else time.monotonic() + seconds
        result = self._own.solve(profile, key, rtol, deadline, None)
        response, errors = self._flat(result)
        return Reply(
            response[None], errors, result.samples, result.check if result.success else None
        )

    @_discreet
    def _take_care(self) -> Reply:
        """Its verdict belied its responses, as when they miss a rare event: solve for them now."""
        self._kernel = None
        return Reply(np.empty((0, self._own.size)), None, 0)

    def _flat(self, result: Result) -> Floats:
        """The own decisions and their errors."""
        reads = result.__getitem__, result.error
        return np.array([np.hstack([np.ravel(read(n)) for n in self._names.own]) for read in reads])


def _form(variable: Variable) -> Form:
    axes = variable.labels or (None,) * variable.nodes.ndim
    return Form(variable.nodes.shape, tuple(None if a is None else a.values for a in axes))


def _fixed(graph: Graph, node: int, otherwise: float) -> float:
    return float(graph.data[node]) if graph.is_constant(node) else otherwise
