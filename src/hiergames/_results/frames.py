"""Results as pandas tables."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from hiergames._util.extras import optional_module

if TYPE_CHECKING:
    from hiergames._api.sweep import Sweep
    from hiergames._results.result import Result


def result_frame(result: Result) -> Any:
    pandas = optional_module("pandas", "to_frame")
    rows, labels = [], []
    for variable in result._layout:
        level = "leader" if variable.is_leader else "follower"
        labels += variable.labels()
        numbers = zip(*result._numbers(variable), strict=True)
        rows += [(variable.name, level, value, error) for value, error in numbers]
    index = pandas.Index(labels, name="entry")
    return pandas.DataFrame(rows, index=index, columns=["variable", "level", "value", "error"])


def sweep_frame(sweep: Sweep) -> Any:
    pandas = optional_module("pandas", "to_frame")
    columns: dict[str, Any] = {}
    layout = sweep[0]._layout
    reserved = {label for variable in layout for label in variable.labels()}

    def add(name: str, values: Iterable[Any], *, is_users: bool = False) -> None:
        # The user's names win over ours.
        while name in columns or (name in reserved and not is_users):
            name += "_"
        columns[name] = list(values)

    for name in sweep._grid:
        add(name, (case.parameters[name] for case in sweep._cases), is_users=True)
    add("run", (case.run for case in sweep._cases))
    add("status", (str(result.status) for result in sweep))
    add("success", (result.success for result in sweep))
    for variable in layout:
        numbers = np.full((len(sweep), 2, variable.size), math.nan)
        for row, result in enumerate(sweep):
            if result.status != "failed":
                numbers[row] = result._numbers(variable)
        for entry, label in enumerate(variable.labels()):
            add(label, numbers[:, 0, entry], is_users=True)
            add(f"{label} error", numbers[:, 1, entry])
    for name in ("residual", "samples", "check", "message"):
        add(name, (getattr(result, name) for result in sweep))
    return pandas.DataFrame(columns)
