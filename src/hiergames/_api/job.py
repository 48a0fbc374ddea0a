"""One solve from checked options to a result, whether `solve` or `sweep` asked for it."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np

from hiergames._api.progress import Progress
from hiergames._compiler.problem import Problem
from hiergames._model.describe import unknown_name
from hiergames._model.rules import refuse_whole_numbers
from hiergames._model.spec import Floats, Model
from hiergames._operators.follower_checks import require_unshared_ties
from hiergames._operators.follower_optimality import require_best_responses
from hiergames._results.result import Result, State, point_values
from hiergames._runtime.executors import Workers, WorkersLost
from hiergames._runtime.parallel_means import Spread
from hiergames._runtime.session import Session
from hiergames._sampling.plan import SamplePlan
from hiergames._solvers.best_response.arspbr import ARSPBR
from hiergames._solvers.driver import GRACE_SECONDS, Method, Run, SolveStatus
from hiergames._solvers.joint import route as joint
from hiergames._solvers.newton.auto import Auto
from hiergames._solvers.proximal.sg import SG
from hiergames._solvers.proximal.vrspp import VRSPP
from hiergames._solvers.whole import equilibrium as whole
from hiergames._solvers.whole.lattice import is_whole, require_practical
from hiergames._util.deadline import until
from hiergames._util.errors import ModelError, SolveError
from hiergames._util.validation import positive_number, thread_count, whole_number
from hiergames._verification.closing_check import closing_check, report_true_gain
from hiergames._verification.leader_problem import RESOLUTION
from hiergames._verification.whole_regret import WholeChoices

METHODS: dict[str, type[Method]] = {"auto": Auto, "vr-spp": VRSPP, "sg": SG, "arspbr": ARSPBR}

# With no budget given, a run ends after this many samples or this much estimated work. Work is
# counted from the program, not the clock, so that the same seed gives the same result.
DEFAULT_SAMPLES, DEFAULT_CHAIN_SAMPLES, DEFAULT_NANOSECONDS = 2**30, 2**26, 1e11


class Options(NamedTuple):
    method: Method
    rtol: float | None
    atol: float | None
    start: Floats  # NaN for the decisions that were left out.
    max_samples: int | None
    max_time: float | None
    threads: int
    callback: Callable[[Result], object] | None
    check: bool

    @classmethod
    def checked(cls, model: Model, **given: Any) -> Options:
        """From the arguments of `solve` that have these names."""
        method, rtol, atol, start, samples, seconds, threads, callback, check = (
            given[name] for name in cls._fields
        )
        if callback is not None and not callable(callback):
            raise ModelError(f"callback must be a function of the result so far, not {callback!r}.")
        if not isinstance(check, bool | np.bool_):
            raise ModelError(f"check must be True or False, not {check!r}.")
        if not any(variable.is_leader for variable in model.variables):
            raise ModelError(
                "The game has no leaders. For its followers' equilibrium, use hg.reaction."
            )
        require_practical(model)
        if not isinstance(settings := _settings(method), Auto):
            refuse_whole_numbers(model, type(settings).__name__, 'Use method="auto".')
            if model.is_optimistic:
                raise ModelError('ties="optimistic" needs the default method, method="auto".')
        atol = None if atol is None else positive_number(atol, "atol", allow_zero=True)
        return cls(
            settings,
            None if rtol is None else positive_number(rtol, "rtol", allow_zero=bool(atol)),
            atol,
            point_values(model, {} if start is None else start, partial=True),
            None if samples is None else whole_number(samples, "max_samples"),
            None if seconds is None else positive_number(seconds, "max_time"),
            thread_count(threads),
            callback,
            bool(check),
        )

    def falls_short(self, result: Result) -> bool:
        """Whether the run ended in a way that the user did not ask for."""
        is_asked = result.status is SolveStatus.BUDGET and self.rtol is None
        return not (result.success or is_asked or result.status is SolveStatus.STOPPED)


class Job:
    def __init__(self, problem: Problem, options: Options, parameters: Floats, key: int) -> None:
        self.options, self.began = options, time.monotonic()
        session = Session(problem, parameters, key, options.threads)
        self.run = Run(session, options.method, options.rtol, options.atol)

    def solve(
        self,
        progress: Progress,
        workers: Workers | None = None,
        is_repeat: Callable[[Run], bool] | None = None,
    ) -> Result:
        """`is_repeat` sees every step, and says whether the callback saw it in an earlier run."""
        options, run, session = self.options, self.run, self.run.session

        def observe(run: Run) -> bool:
            is_new = is_repeat is None or not is_repeat(run)
            progress.show_run(run)
            with until(math.inf):
                return bool(is_new and options.callback and options.callback(Result(run)))

        if options.max_time is not None:
            session.interruptions.deadline = self.began + options.max_time
        session.spread = None if workers is None else Spread(workers)
        try:
            if options.max_samples is not None:
                session.max_samples = options.max_samples
            elif options.max_time is None:
                session.max_samples = _default_budget(session, options.method)
            with np.errstate(all="ignore"), until(session.interruptions.deadline + GRACE_SECONDS):
                self._drive(observe)
                if run.status is SolveStatus.CONVERGED:
                    require_best_responses(session, run.estimate.point, elsewhere=options.check)
                if options.check and run.estimate.radius and run.status is not SolveStatus.STOPPED:
                    report_true_gain(run)
        except (SolveError, WorkersLost) as error:
            run.status, run.message = SolveStatus.FAILED, str(error)
            if isinstance(error, SolveError):
                error.result = Result(run)
                raise
            failure = SolveError(run.message)
            failure.result = Result(run)
            raise failure from error.__cause__
        except KeyboardInterrupt as interrupt:
            run.status, run.message = SolveStatus.STOPPED, "Interrupted."
            interrupt.result = Result(run)  # type: ignore[attr-defined]
            raise
        finally:
            session.spread = None
        return Result(run)

    def _drive(self, observe: Callable[[Run], bool]) -> None:
        run, options = self.run, self.options
        check = closing_check if options.check else None
        require_unshared_ties(run.session)
        if is_whole(run.session.problem.model).any():
            choices = WholeChoices(run.session, options.rtol or RESOLUTION, is_own_settled=True)
            whole.drive(run, options.start, observe, check, choices)
        elif isinstance(options.method, Auto):
            joint.drive(run, options.start, observe, check)
        else:
            run.drive(options.start, observe, check)
        if run.status is SolveStatus.CONVERGED:
            require_unshared_ties(run.session, run.estimate.point)

    def failed(self, error: Exception) -> State:
        is_ours = isinstance(error, ModelError | SolveError | WorkersLost)
        self.run.status = SolveStatus.FAILED
        self.run.message = str(error) if is_ours else f"The solve raised {error!r}."
        return Result(self.run)._state()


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
    return cast("Method", method)


def _default_budget(session: Session, settings: Method) -> int:
    header = settings._operator(session).program(SamplePlan.single_draws(1)).program.header
    cost, most = header.cost, DEFAULT_SAMPLES
    if not isinstance(settings, Auto):
        cost, most = cost + 5 * header.scalars, DEFAULT_CHAIN_SAMPLES
    if any(callable(simulator.function) for simulator in session.problem.model.simulators):
        most //= 16
    return int(np.clip(DEFAULT_NANOSECONDS / cost, 2**20, most))
