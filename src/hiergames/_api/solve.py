"""`hg.solve`."""

from __future__ import annotations

import os
import time
import warnings
from collections.abc import Callable
from contextlib import closing
from typing import Any

from hiergames._api.checkpoint import Checkpoint
from hiergames._api.job import Job, Options
from hiergames._api.progress import Progress
from hiergames._compiler.problem import problem_of
from hiergames._compiler.ties import with_ties
from hiergames._model.game import Game
from hiergames._model.lookup import parameter_vector
from hiergames._results.result import Result
from hiergames._runtime.executors import Workers
from hiergames._runtime.session import problem_for
from hiergames._solvers.best_response.arspbr import ARSPBR
from hiergames._solvers.proximal.sg import SG
from hiergames._solvers.proximal.vrspp import VRSPP
from hiergames._util.errors import ConvergenceWarning
from hiergames._util.validation import root_key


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
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    callback: Callable[[Result], object] | None = None,
    check: bool = True,
    ties: str | None = None,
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
    executor : concurrent.futures.Executor or distributed.Client, optional
        Spreads batches of samples over its workers, with the same bits as a local run. It pays
        when a batch takes much longer than a message, as with an expensive simulator.
    checkpoint : str or path-like, optional
        A file that is written as the run goes. If it is there, the run resumes from it and ends
        with the bits of one that was left alone. That of another game, parameters, method, `start`
        or `rng` is refused; budgets and tolerances may change.
    progress : bool, optional
        Whether to show a bar. By default a long run has one, in a terminal or notebook, if tqdm is
        installed.
    callback : callable, optional
        Gets the `Result` so far after each step, and stops the run by returning true.
    check : bool, optional
        Whether to end with a bounded search for a leader who gains by deviating. If one does, the
        run continues from there, a few times at most.
    ties : {None, "optimistic"}, optional
        With ``"optimistic"``, followers who are indifferent choose as the leader likes. By default
        a game in which that choice matters is refused.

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
        that of a `KeyboardInterrupt`, holds the last good iterate; or None if the game was still
        being read.
    """
    began = time.monotonic()
    try:
        problem = problem_of(with_ties(problem_for(game).model, ties))
    except KeyboardInterrupt as interrupt:
        interrupt.result = None  # type: ignore[attr-defined]
        raise
    options = Options.checked(
        problem.model,
        method=method,
        rtol=rtol,
        atol=atol,
        start=start,
        max_samples=max_samples,
        max_time=max_time,
        threads=threads,
        callback=callback,
        check=check,
    )
    workers = None if executor is None else Workers(executor)
    job = Job(problem, options, parameter_vector(problem.model, parameters), root_key(rng))
    job.began = began
    with closing(Progress(progress)) as bar:
        if checkpoint is None:
            result = job.solve(bar, workers)
        else:
            result = Checkpoint(checkpoint, job, is_seeded=rng is not None).solve(bar, workers)
    if options.falls_short(result):
        warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
    return result
