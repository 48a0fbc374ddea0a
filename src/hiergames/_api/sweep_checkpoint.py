"""The checkpoint of a sweep: the results of its finished cases."""

from __future__ import annotations

import math
import os
from typing import Any

import numpy as np

from hiergames._api.checkpoint import (
    Writer,
    probe_basis,
    refuse_other_simulator,
    refuse_others,
    simulated_values,
)
from hiergames._api.job import Options
from hiergames._compiler.problem import Problem
from hiergames._io import container
from hiergames._io.container import is_count, require
from hiergames._io.fingerprint import game_fingerprint, method_fingerprint
from hiergames._io.saved import read_verdict, verdict_parts
from hiergames._model.spec import Floats
from hiergames._results.result import State
from hiergames._runtime.journal import digest
from hiergames._solvers.estimate import Uncertainty

VERSION = 1
VECTORS = "parameters", "point", "bias", "offset", "deviations"


class SweepCheckpoint:
    """Cases are known by their parameters and key, so a later sweep may have more or fewer.

    `keys` are those of the runs: the stored ones, unless the caller gave a seed.
    """

    def __init__(
        self, path: Any, problem: Problem, options: Options, keys: list[int], *, is_seeded: bool
    ) -> None:
        self._path, self._problem, self.keys = container.as_path(path, "checkpoint"), problem, keys
        self._game = game_fingerprint(problem.model)
        self._identity: dict[str, Any] = {
            "game": self._game.digest,
            "method": method_fingerprint(options.method),
            "rng": keys[0],
            "start": digest(np.nan_to_num(options.start, nan=math.inf)).hex(),
        }
        for name in ("rtol", "atol", "max_samples", "max_time", "check"):
            self._identity[name] = getattr(options, name)
        self._states: dict[tuple[bytes, int], State] = {}
        self._probe: Floats = np.empty(0)
        self._basis = ""
        self._writer, self._is_behind = Writer(self._path, self._write), False
        if os.path.exists(self._path):
            self._read(is_seeded)
        else:
            self._write()

    def find(self, parameters: Floats, key: int) -> State | None:
        return self._states.get((parameters.tobytes(), key))

    def add(self, state: State) -> None:
        """A case that failed or was stopped is not kept: next time it may fare better."""
        if state.status in ("failed", "stopped"):
            return
        if not self._states:
            self._probe = self._simulated(state)
            self._basis = probe_basis(self._problem, state.parameters)
        self._states[state.parameters.tobytes(), state.key], self._is_behind = state, True
        self.write_if_due()

    def write_if_due(self) -> None:
        if self._is_behind:
            self._writer.if_due()

    def close(self) -> None:
        if self._is_behind:
            self._writer.now()

    def _simulated(self, state: State) -> Floats:
        decisions = state.point[: self._problem.upper.decisions]
        return simulated_values(self._problem, state.parameters, decisions)

    def _write(self) -> None:
        cases, arrays = [], {"probe": self._probe}
        for k, state in enumerate(self._states.values()):
            fields, own = verdict_parts(state)
            known = state.uncertainty
            vectors = (
                state.parameters,
                state.point,
                known.bias,
                known.offset,
                known.replicate_errors,
            )
            own.update(zip(VECTORS, vectors, strict=True))
            if state.responses is not None:
                own["responses"] = state.responses
            cases.append({**fields, "key": state.key, "rtol": state.rtol})
            arrays.update({f"{k} {name}": array for name, array in own.items()})
        header = {**self._identity, "keys": self.keys, "probe basis": self._basis, "cases": cases}
        container.write(self._path, container.SWEEP, VERSION, header | self._game.fields, arrays)
        self._is_behind = False

    def _read(self, is_seeded: bool) -> None:
        path = self._path
        fields, arrays = container.read(path, container.SWEEP, VERSION)
        with container.interpreting(path):
            if not is_seeded:
                self._identity["rng"] = fields["rng"]
            self._identity["game"] = self._game.as_stored(fields)
            refuse_others(path, fields, self._identity)
            require(all(map(is_count, fields["keys"])))
            self.keys = fields["keys"] + self.keys[len(fields["keys"]) :]
            self._probe, self._basis = arrays.pop("probe"), fields["probe basis"]
            by_case: list[container.Arrays] = [{} for _ in fields["cases"]]
            for name, array in arrays.items():
                number, _, part = name.partition(" ")
                by_case[int(number)][part] = array
            for case, own in zip(fields["cases"], by_case, strict=True):
                state = self._state(case, own)
                self._states[state.parameters.tobytes(), state.key] = state
        if self._probe.size and self._states:
            first = next(iter(self._states.values()))
            if self._basis == probe_basis(self._problem, first.parameters):
                refuse_other_simulator(path, self._probe, self._simulated(first))

    def _state(self, case: dict[str, Any], arrays: container.Arrays) -> State:
        problem = self._problem
        parameters, point, bias, offset, spread = (arrays[n].astype(np.float64) for n in VECTORS)
        implied = sum(constraint.rows.size for constraint in problem.model.implied)
        if point.shape == (problem.size - implied,):
            # The first release kept no multipliers for followers' rows that limit the leaders.
            point, bias, offset = (np.pad(v, (0, implied)) for v in (point, bias, offset))
            spread = np.pad(spread, ((0, 0), (0, implied)))
        require(point.shape == bias.shape == offset.shape == spread.shape[1:] == (problem.size,))
        require(parameters.shape == (problem.parameters,) and is_count(case["key"]))
        verdict = read_verdict(case, arrays, problem.upper.decisions)
        rest = (
            parameters,
            case["key"],
            point,
            float(case["rtol"]),
            Uncertainty(spread, bias, offset),
        )
        responses = arrays["responses"].astype(np.float64) if "responses" in arrays else None
        if responses is not None:
            width = len(problem.randoms) + len(problem.stated_conditions)
            require(
                responses.ndim == 3
                and responses.shape[::2] == (2, width)
                and responses.shape[1] > 0
            )
        return State._make((*verdict, *rest, responses))
