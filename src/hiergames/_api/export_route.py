"""What an exported game holds for the default method: see _library/source/route_file.pxi."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hiergames._compiler.backend.jacobian_layout import jacobian_layout
from hiergames._compiler.backend.program import Program
from hiergames._compiler.problem import Averaging, Compiled
from hiergames._io.game_file import Array
from hiergames._operators.host import largest_table
from hiergames._operators.jumps import jump_programs, jump_suspects
from hiergames._operators.operator import Operator
from hiergames._operators.scales import shape_of
from hiergames._operators.start import find_start
from hiergames._runtime.session import Session


def route_parts(session: Session) -> tuple[list[Array], list[Program]]:
    problem, upper = session.problem, session.problem.upper
    if not problem.size:
        return [np.zeros(0, np.int32)], []
    maps, costs = _drawn_and_summed(problem.field), _drawn_and_summed(problem.values)
    shape, suspects = shape_of(problem), len(jump_suspects(problem))
    facts = [len(upper.leaders), upper.controls, problem.dimensions, largest_table(problem)]
    facts += [problem.has_kinks, suspects]
    facts += [pair[1].outcomes if len(pair) > 1 else 0 for pair in (maps, costs)]
    arrays: list[Array] = [
        np.array(facts, np.int32),
        find_start(Operator(session), np.full(upper.decisions, np.nan)),
        *(shape.kinds, shape.starts, shape.owners, np.array(shape.is_equality, np.int32)),
    ]
    for compiled in maps:
        layout = jacobian_layout(problem.size, compiled.sparsity)
        arrays += [np.array(layout[1:4], np.int32), *layout[4:]]
    with problem.lock:
        programs = [problem.bounds(), *maps, *costs, *(jump_programs(problem) if suspects else ())]
    return arrays, [compiled.program for compiled in programs]


def _drawn_and_summed(compile_: Callable[[Averaging], Compiled]) -> list[Compiled]:
    """The second only if there are finitely many outcomes to sum."""
    drawn = compile_("reduced")
    return [drawn] if drawn.is_exact or not drawn.outcomes else [drawn, compile_("exact")]
