"""`hg.solve`: checks the arguments, drives a method, and ends with the search for deviations."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from hiergames._analysis.closing_check import closing_check
from hiergames._analysis.result import Result, point_values
from hiergames._analysis.smoothed_check import report_true_gain
from hiergames._errors import ConvergenceWarning, ModelError, SolveError
from hiergames._methods.arguments import positive_number, whole_number
from hiergames._methods.arspbr import ARSPBR
from hiergames._methods.auto import Auto
from hiergames._methods.driver import Method, Run, SolveStatus
from hiergames._methods.session import Session, open_session
from hiergames._methods.sg import SG
from hiergames._methods.vrspp import VRSPP
from hiergames._model.describe import unknown_name
from hiergames._model.game import Game

METHODS: dict[str, type[Method]] = {"auto": Auto, "vr-spp": VRSPP, "sg": SG, "arspbr": ARSPBR}

# With no budget given, a run ends after this many samples or this much estimated work. Work is
# counted from the program, not the clock, so that the same seed gives the same result.
DEFAULT_SAMPLES, DEFAULT_CHAIN_SAMPLES, DEFAULT_NANOSECONDS = 2**30, 2**26, 1e11


def solve(
    game: Game,
    method: str | VRSPP | SG | ARSPBR = "auto",
    *,
    rtol: float | None = 1e-4,
    atol: float | None = None,
    start: Result | dict[str, Any] | None = None,
    parameters: dict[str, Any] | None = None,
    rng: Any = None,
    max_samples: float | None = None,
    max_time: float | None = None,
    threads: int | None = None,
    callback: Callable[[Result], object] | None = None,
    check: bool = True,
) -> Result:
    """Compute an equilibrium of the leaders, who anticipate the followers.

    Parameters
    ----------
    game : Game
    method : str or settings, optional
        ``"auto"``, ``"vr-spp"``, ``"sg"`` or ``"arspbr"``; or a `VRSPP`, `SG` or `ARSPBR` object.
    rtol, atol : float, optional
        The run stops once the error of each leader's decision is at most `atol` plus `rtol` times
        the largest magnitude in its variable. By default `atol` comes from the game's own scale,
        and applies only to a variable that cannot be told from zero. ``rtol=None`` spends the
        whole budget and makes no claim.
    start : Result or dict, optional
        Leaders' decisions by name. Those left out are chosen for you.
    parameters : dict, optional
        Values, by name, in place of the declared ones.
    rng : optional
        Whatever `numpy.random.default_rng` takes. It fixes every bit of the answer.
    max_samples : int, optional
        The most scenario evaluations, the closing residual and check aside.
    max_time : float, optional
        The most seconds.
    threads : int, optional
        By default, as many as OpenMP would use.
    callback : callable, optional
        Gets the `Result` so far after each step, and stops the run by returning true.
    check : bool, optional
        Whether to end with a bounded search for a leader who gains by deviating. If one does, the
        run continues from there, a few times at most.

    Returns
    -------
    Result
        Look at `success` first. When it is false a `ConvergenceWarning` says why.

    Raises
    ------
    ModelError
        The game or an argument is malformed.
    SolveError
        The followers have no solution, a value is NaN, or the run diverged. Its `result`, like
        that of a `KeyboardInterrupt`, holds the last good iterate.
    """
    began = time.monotonic()
    settings = _settings(method)
    rtol = None if rtol is None else positive_number(rtol, "rtol", allow_zero=bool(atol))
    atol = None if atol is None else positive_number(atol, "atol", allow_zero=True)
    if callback is not None and not callable(callback):
        raise ModelError(f"callback must be a function of the result so far, not {callback!r}.")
    if not isinstance(check, bool | np.bool_):
        raise ModelError(f"check must be True or False, not {check!r}.")
    session = open_session(game, parameters, rng, threads)
    problem = session.problem
    if not problem.upper.decisions:
        raise ModelError(
            "The game has no leaders. For its followers' equilibrium, use hg.reaction."
        )
    given = point_values(problem.model, {} if start is None else start, partial=True)
    if max_time is not None:
        session.interruptions.deadline = began + positive_number(max_time, "max_time")
    if max_samples is not None:
        session.max_samples = whole_number(max_samples, "max_samples")
    elif max_time is None:
        session.max_samples = _default_budget(session, settings)
    run = Run(session, settings, rtol, atol)
    try:
        with np.errstate(all="ignore"):
            run.drive(
                given,
                callback and (lambda run: bool(callback(Result(run)))),
                closing_check if check else None,
            )
            if check and run.estimate.radius and run.status is not SolveStatus.STOPPED:
                report_true_gain(run)
    except SolveError as error:
        run.status, run.message = SolveStatus.FAILED, str(error)
        error.result = Result(run)
        raise
    except KeyboardInterrupt as interrupt:
        run.status, run.message = SolveStatus.STOPPED, "Interrupted."
        interrupt.result = Result(run)  # type: ignore[attr-defined]
        raise
    result = Result(run)
    was_asked_for = run.status is SolveStatus.STOPPED or (
        rtol is None and run.status is SolveStatus.BUDGET
    )
    if not (result.success or was_asked_for):
        warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
    return result


def _settings(method: Any) -> Method:
    if isinstance(method, str):
        if method not in METHODS:
            raise ModelError(unknown_name(method, METHODS, "method"))
        return METHODS[method]()
    if not isinstance(method, tuple(METHODS.values())):
        raise ModelError(
            f"method must be one of {', '.join(map(repr, METHODS))} or a settings object such as "
            f"hg.VRSPP(prox=0.1), not {method!r}."
        )
    return method


def _default_budget(session: Session, settings: Method) -> int:
    field = settings._field(session)
    cost, most = field.compiled.program.header.cost, DEFAULT_SAMPLES
    if not isinstance(settings, Auto):
        cost, most = cost + 5 * field.compiled.program.header.scalars, DEFAULT_CHAIN_SAMPLES
    if any(callable(simulator.function) for simulator in session.problem.model.simulators):
        most //= 16
    return int(np.clip(DEFAULT_NANOSECONDS / cost, 2**20, most))
