"""`hg.explain`: what the compiler made of a game."""

from __future__ import annotations

from collections import Counter
from typing import cast

import numpy as np

from hiergames._compiler.backend.network_costs import is_network
from hiergames._compiler.lower_level import Block
from hiergames._compiler.problem import Problem
from hiergames._compiler.proofs.curvature import unproved_leaders
from hiergames._graph import operations as ops
from hiergames._model.describe import formula, leaf_name
from hiergames._model.expressions.named_graph import NamedGraph
from hiergames._model.game import Game
from hiergames._model.lookup import parameter_vector
from hiergames._model.summary import LONGEST_FORMULA, MOST_ITEMS, counted, section, some
from hiergames._runtime.session import problem_for
from hiergames._util.text import listing, printable

SOLVERS = {
    "diagonal": "a closed form, held within its bounds",
    "aggregate": "one equation in the sum through which they interact, solved exactly",
    "affine": "a linear complementarity problem, by pivoting or interior points",
    "nonlinear": "a nonlinear complementarity problem, by Newton steps",
}


class Explanation:
    """Text, which shows as it is when printed and in a notebook."""

    def __init__(self, lines: list[str]) -> None:
        self._lines = lines

    def __repr__(self) -> str:
        return "\n".join(self._lines)


def explain(game: Game) -> Explanation:
    """Compile a game, without solving it, and say what was found.

    Parameters
    ----------
    game : Game

    Returns
    -------
    printable
        The optimality conditions derived for followers and leaders, the structure found, the
        solver for each group of followers, and the cost of a sample. Long lists are shortened.
        The wording may change between releases.
    """
    problem = problem_for(game)
    with problem.lock, np.errstate(all="ignore"):
        writer = _Writer(problem)
        parts = {
            "Conditions of the followers, in each scenario": writer.follower_conditions(),
            "Conditions of the leaders, on average over scenarios": writer.leader_conditions(),
            "Structure": writer.structure(),
            "Solvers of the followers": writer.solvers(),
            "Cost of a sample": writer.cost(),
        }
    lines = [
        "Each condition names a quantity and a slope. The slope is zero, or else the quantity is",
        "on a bound: the lower one if the slope is positive, and the upper one if it is negative.",
    ]
    return Explanation(
        lines + [s for title, own in parts.items() for s in section(title, iter([own]), 1)]
    )


class _Writer:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._g, self._upper = problem, problem.g, problem.upper
        model = problem.model
        leaves = [n for v in model.variables if not v.is_leader for n in v.nodes.ravel().tolist()]
        leaves += [
            n for c in model.constraints if not c.is_leader for n in c.multipliers.ravel().tolist()
        ]
        self._followers = dict(zip(problem.solved(leaves), leaves, strict=True))

    def _name(self, node: int) -> str | None:
        g, model = self._g, self._problem.model
        if g.op[node] is ops.LEADER and g.data[node] >= self._upper.decisions:
            entry = g.data[node]
            group = next(group for group in self._upper.groups if entry < group.entries.stop)
            return f"({printable(group.name)})" + f"[{entry - group.entries.start}]" * bool(
                group.shape
            )
        is_reaction = node in self._followers and g.args[node]
        return leaf_name(model, self._followers[node]) if is_reaction else None

    def _formula(self, node: int) -> str:
        names = cast(NamedGraph, self._problem.model.graph)
        return formula(names, node, LONGEST_FORMULA, self._name, self._g)

    def _condition(self, unknown: int, lower: int, upper: int, slope: str) -> str:
        return (
            f"{self._formula(unknown)} in [{self._formula(lower)}, {self._formula(upper)}]: {slope}"
        )

    def follower_conditions(self) -> list[str]:
        conditions = self._problem.conditions

        def line(k: int) -> str:
            c = conditions[k]
            return self._condition(c.unknown, c.lower, c.upper, self._formula(c.field))

        return some(len(conditions), line, MOST_ITEMS)

    def leader_conditions(self) -> list[str]:
        problem, upper, g = self._problem, self._upper, self._g
        field = problem.field_nodes() if problem.has_derivatives and upper.size else None
        costs = {entry: leader.lagrangian for leader in upper.leaders for entry in leader.entries}

        def line(k: int) -> str:
            if field is not None and not g.depends[field[k]] & ops.ON_REACTION:
                slope = self._formula(field[k])
            elif costs.get(k, g.zero) == g.zero:
                slope = self._formula(upper.given_map[k])
            else:
                slope = f"the derivative of {self._formula(costs[k])}"
                if upper.given_map[k] != g.zero:
                    slope = f"{self._formula(upper.given_map[k])}, plus {slope}"
            return self._condition(upper.leaf(k), upper.lower[k], upper.upper[k], slope)

        lines = some(upper.size, line, MOST_ITEMS)
        note = "Each derivative counts the followers' reaction to that decision."
        return lines + [note] * bool(lines and problem.conditions)

    def structure(self) -> list[str]:
        problem, upper = self._problem, self._upper
        lines = [
            f"The game has {counted(len(upper.leaders), 'leader')} with "
            f"{counted(upper.decisions, 'decision')}, "
            f"and {counted(upper.size - upper.decisions, 'further unknown')} such as multipliers.",
            f"The followers have {counted(len(problem.conditions), 'unknown')}, in "
            f"{counted(len(problem.lower.blocks), 'independent group')}.",
            f"It draws on {counted(problem.dimensions, 'independent source')} of randomness.",
        ]
        if not upper.leaders:
            return lines
        if not problem.has_derivatives:
            return [*lines, "A simulator has no derivatives, so differences of costs are used."]
        if problem.has_kinks:
            lines.append("The leaders' costs may have kinks, as where a follower meets a bound.")
        else:
            lines.append("The leaders' costs are smooth.")
        unproved = unproved_leaders(problem, parameter_vector(problem.model, None))
        if unproved:
            who = listing(upper.leaders[k].player.name for k in unproved)
            lines.append(f"Not proved convex, so larger changes are searched for: {who}.")
        elif any(leader.loss is not None for leader in upper.leaders):
            lines.append("With the declared parameters, every leader's problem is proved convex.")
        return lines

    def solvers(self) -> list[str]:
        """Groups of one size with one solver share a line."""
        blocks = self._problem.lower.blocks
        kinds = [(len(block.conditions), _solver(block)) for block in blocks]
        counts, players = Counter(kinds), dict[tuple[int, str], list[str]]()
        for kind, block in zip(kinds, blocks, strict=True):
            players.setdefault(kind, []).extend(block.players)
        lines = [
            f"{listing(dict.fromkeys(players[size, solver]))}: {counted(count, 'group')} of "
            f"{counted(size, 'unknown')}; {solver}."
            for (size, solver), count in counts.items()
        ]
        return some(len(lines), lines.__getitem__, MOST_ITEMS)

    def cost(self) -> list[str]:
        problem = self._problem
        if not self._upper.size:
            return []
        compiled = (
            problem.field("reduced") if problem.has_derivatives else problem.values("reduced")
        )
        header = compiled.program.header
        if compiled.is_exact:
            return ["Nothing is sampled: no input is random, or the inputs' exact means suffice."]
        outcomes = f"{compiled.outcomes:,}" if compiled.outcomes else "unboundedly many"
        return [
            f"About {header.cost:,} ns on one thread, counted from the program, in "
            f"{counted(header.sample_end - header.point_end, 'instruction')}"
            + ", besides the simulator's own time" * bool(header.simulators)
            + ".",
            f"The inputs that must be sampled have {outcomes} joint outcomes.",
        ]


def _solver(block: Block) -> str:
    if block.border:
        shared = counted(block.border.roles.count(0), "shared unknown")
        return f"{SOLVERS[block.form]}; many samples at once, in vector lanes, around {shared}"
    if is_network(block):
        steps = "Newton steps that pivot" if block.form == "nonlinear" else "pivoting"
        return f"a network, by {steps} on updated sparse factors"
    return SOLVERS.get(block.form, block.form)
