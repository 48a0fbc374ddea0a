"""The players as the coordinator knows them: who decides what, and how each is reached."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hiergames._api.private.messages import Form, Introduction, Reply
from hiergames._api.private.player import Player
from hiergames._model.describe import unknown_name
from hiergames._model.labels.rule import order_of
from hiergames._model.owners import joined
from hiergames._util.deadline import BudgetSpent
from hiergames._util.errors import ModelError, SolveError
from hiergames._util.text import printable

# How often a wait for an actor stops to see whether its worker is still there.
POLL_SECONDS = 0.2


@dataclass(frozen=True, eq=False)
class Seat:
    player: Any  # A `Player`, or an actor that holds one.
    name: str
    own: NDArray[np.intp]  # Places among all the decisions.
    profile: NDArray[np.intp]


class Roster:
    def __init__(self, players: Any, deadline: float) -> None:
        self.deadline, self.samples, self.rounds = deadline, 0, 0
        listed = _listed(players)
        introductions: list[Introduction] = [
            _call(player, f"number {k}", "_introduce", (), math.inf)
            for k, player in enumerate(listed)
        ]
        self.forms = _owned_forms(introductions)
        ends = np.cumsum([math.prod(form.shape) for form in self.forms.values()])
        self.places = dict(zip(self.forms, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
        self.seats: list[Seat] = []
        for player, (own, rivals) in zip(listed, introductions, strict=True):
            who = printable(joined(list(own)))
            places = [self._places(name, form, who) for name, form in (own | rivals).items()]
            self.seats.append(Seat(player, who, np.hstack(places[: len(own)]), np.hstack(places)))

    @property
    def seconds_left(self) -> float | None:
        return None if self.deadline == math.inf else max(self.deadline - time.monotonic(), 0.0)

    def ask(self, seat: Seat, method: str, *arguments: Any) -> Reply:
        if self.seconds_left == 0:
            raise BudgetSpent
        reply: Reply | None = _call(seat.player, seat.name, method, arguments, self.deadline)
        if self.seconds_left == 0:
            raise BudgetSpent
        if reply is None or not np.isfinite(reply.decisions).all():
            raise SolveError(
                f"Player {seat.name} failed. The cause stays with that player, since it may hold "
                'private data: there, the logger "hiergames" has it at level INFO.'
            )
        self.samples += reply.samples
        return reply

    def _places(self, name: str, form: Form, who: str) -> NDArray[np.intp]:
        """Of a variable's entries, in the order in which player `who` has declared them."""
        if name not in self.forms:
            raise ModelError(
                f"Player {who} declares the rival {name!r}, whom no one plays. "
                + unknown_name(name, self.forms, "player's variable")
            )
        owners = self.forms[name]
        if form.shape != owners.shape:
            raise ModelError(
                f"Player {who} declares {name!r} with shape {form.shape}, but its owner declares "
                f"it with shape {owners.shape}. Make them agree."
            )
        places = self.places[name].reshape(form.shape)
        for k, (theirs, mine) in enumerate(zip(owners.axes, form.axes, strict=True)):
            what = f"The variable {name!r}, as its owner and player {who} declare it"
            order = None if theirs is None or mine is None else order_of(theirs, mine, what)
            places = places if order is None else places.take(order, axis=k)
        return places.ravel()


def _listed(players: Any) -> list[Any]:
    if not isinstance(players, Iterable) or isinstance(players, str | dict):
        raise ModelError(f"players must be a list of hg.Player, not {type(players).__name__}.")
    listed = []
    for k, player in enumerate(players):
        # `client.submit(..., actor=True)` gives the future of an actor.
        if not isinstance(player, Player) and hasattr(type(player), "result"):
            player = _guarded(player.result, f"number {k}")
        if not _guarded(partial(hasattr, player, "_introduce"), f"number {k}"):
            raise ModelError(
                f"Entry {k} of players is {type(player).__name__}, not an hg.Player or a Dask "
                "actor that holds one."
            )
        listed.append(player)
    if not listed:
        raise ModelError("The list of players is empty.")
    return listed


def _owned_forms(introductions: list[Introduction]) -> dict[str, Form]:
    forms: dict[str, Form] = {}
    owners: dict[str, int] = {}
    for k, (own, _) in enumerate(introductions):
        for name, form in own.items():
            if owners.setdefault(name, k) != k:
                raise ModelError(
                    f"Players number {owners[name]} and {k} both decide {name!r}. Give each "
                    "variable one player, and each player's variables names of their own."
                )
            forms[name] = form
    return forms


def _call(player: Any, name: str, method: str, arguments: tuple[Any, ...], deadline: float) -> Any:
    def wait() -> Any:
        answer = getattr(player, method)(*arguments)
        while hasattr(answer, "result") and time.monotonic() < deadline:
            with suppress(TimeoutError):
                return answer.result(POLL_SECONDS)
            # Dask raises at the look-up of a method once the actor's worker is lost.
            getattr(player, method)
        return answer

    return _guarded(wait, name)


def _guarded(call: Callable[[], Any], name: str) -> Any:
    """What was raised on the other side is dropped whole, for it could carry a player's data."""
    with suppress(Exception):
        return call()
    raise SolveError(
        f"Player {name} could not be reached: its worker died, or it could not be built there. "
        "See that worker's log. To go on, build it again and pass error.result as start=."
    )
