"""A game as text: what was declared, and each objective and constraint as a formula."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import islice

from hiergames._model.assembly import Goal, Restriction, Statement
from hiergames._model.describe import formula
from hiergames._model.distributions.laws import GaussianLaw, TableLaw
from hiergames._model.labels.axis import Strength, at_least, entry_subscript
from hiergames._model.owners import by_player, player_names
from hiergames._model.spec import Output, Parameter, RandomInput, Variable
from hiergames._util.text import printable

MOST_ITEMS, MOST_ENTRIES, LONGEST_FORMULA = 20, 4, 160


def counted(count: int, noun: str) -> str:
    return f"{count or 'no':{',' if count else ''}} {noun}{'s' * (count != 1)}"


def some(count: int, line: Callable[[int], str], most: int = MOST_ENTRIES) -> list[str]:
    """The first few of `count` lines."""
    shown = count if count <= most + 1 else most
    return [*map(line, range(shown)), *[f"... and {count - shown:,} more"] * (shown < count)]


def section(title: str, blocks: Iterator[list[str]], count: int) -> list[str]:
    """A heading over the first of `count` blocks of lines; nothing if there are none."""
    lines = [line for block in islice(blocks, MOST_ITEMS) for line in block]
    lines += [f"... and {count - MOST_ITEMS:,} more"] * (count > MOST_ITEMS)
    return ["", title, *(f"  {printable(line)}" for line in lines)] if lines else []


class Summary:
    """It reads the statement, not the model, so that an unfinished game can be printed."""

    def __init__(self, stated: Statement) -> None:
        self._stated, self._graph = stated, stated.graph
        # A formula calls an output by its name, which keeps it as short as it was written.
        self._outputs: dict[int, tuple[Output, int]] = {}
        for item in stated.named.values():
            for entry, node in enumerate(item.nodes.flat if isinstance(item, Output) else ()):
                if isinstance(item, Output) and self._graph.args[int(node)]:
                    self._outputs.setdefault(int(node), (item, entry))

    def text(self) -> str:
        items, restrictions = list(self._stated.named.values()), self._stated.restrictions
        parameters = [item for item in items if isinstance(item, Parameter)]
        randoms = [item for item in items if isinstance(item, RandomInput)]
        outputs = [item for item in items if isinstance(item, Output)]
        variables = [item for item in items if isinstance(item, Variable)]
        levels, counts = {}, []
        for is_leader, noun in ((True, "leader"), (False, "follower")):
            level = [v for v in variables if v.is_leader == is_leader]
            goals = list(dict.fromkeys(self._stated.goals.get(v.name, v) for v in level))
            levels[is_leader] = map(self._players, goals), len(goals)
            sizes = (len(by_player(g.variables if isinstance(g, Goal) else (g,))) for g in goals)
            counts.append(counted(sum(sizes), noun))
        return "\n".join(
            [
                f"A game of {' and '.join(counts)}.",
                *section("Parameters", map(self._parameter, parameters), len(parameters)),
                *section("Random inputs", map(self._random, randoms), len(randoms)),
                *section("Leaders, who decide before the draw", *levels[True]),
                *section("Followers, who see the leaders and the draw", *levels[False]),
                *section("Constraints", map(self._constraint, restrictions), len(restrictions)),
                *section("Outputs", map(self._output, outputs), len(outputs)),
            ]
        )

    def _formula(self, node: int, *, opened: bool = False) -> str:
        def name(part: int) -> str | None:
            is_named = part in self._outputs and not (opened and part == node)
            return _entry(*self._outputs[part]) if is_named else None

        return formula(self._graph, node, LONGEST_FORMULA, name)

    def _parameter(self, item: Parameter) -> list[str]:
        return some(item.value.size, lambda k: f"{_entry(item, k)} = {item.value.flat[k]:g}")

    def _random(self, item: RandomInput) -> list[str]:
        law, kind = item.law, "independent draws" if item.nodes.size > 1 else "a distribution"
        if isinstance(law, TableLaw):
            kind = f"one of a table's {counted(len(law.values), 'row')}"
        elif isinstance(law, GaussianLaw):
            kind = "jointly normal"

        def line(k: int) -> str:
            span = f"from {law.low[k]:g} to {law.high[k]:g}"
            return f"{_entry(item, k)} has mean {law.mean[k]:g}, and runs {span}"

        return [f"{item.name}: {kind}", *(f"  {text}" for text in some(item.nodes.size, line))]

    def _bounds(self, item: Variable) -> list[str]:
        def line(k: int) -> str:
            low, high = (int(side.flat[k]) for side in (item.lower, item.upper))
            parts = [self._formula(low)] * (low not in self._graph.infinities) + [_entry(item, k)]
            parts += [self._formula(high)] * (high not in self._graph.infinities)
            return " <= ".join(parts) + " is free" * (len(parts) == 1) + ", whole" * item.is_integer

        return some(item.nodes.size, line)

    def _players(self, goal: Goal | Variable) -> list[str]:
        if isinstance(goal, Variable):
            return [*self._bounds(goal), f"{goal.name} has no objective yet"]
        names = player_names(goal.variables)

        def line(k: int) -> str:
            if goal.losses is None:
                assert goal.vi_maps is not None
                maps = goal.vi_maps[k]
                shown = ", ".join(some(len(maps), lambda j: self._formula(maps[j]), 1))
                return f"{names[k]} solves the variational inequality with the map {shown}"
            value = self._graph.scale(int(goal.losses[k]), -1.0 if goal.is_maximised else 1.0)
            risk = (
                f", with {goal.risk[1]:g} of its weight on the CVaR at {goal.risk[0]:g}"
                if goal.risk
                else ""
            )
            verb = "maximises" if goal.is_maximised else "minimises"
            return f"{names[k]} {verb} {self._formula(value)}{risk}"

        bounds = [text for variable in goal.variables for text in self._bounds(variable)]
        return bounds + some(len(names), line)

    def _constraint(self, stated: Restriction) -> list[str]:
        symbol, rows = "==" if stated.is_equality else "<=", stated.rows
        labels = at_least(Strength.LABELLED, stated.labels)

        def line(k: int) -> str:
            where = f"{entry_subscript(k, rows.shape, labels)}: " if rows.ndim else ""
            return f"{where}{self._formula(int(rows.flat[k]))} {symbol} 0"

        title = stated.name + ", shared" * bool(stated.shared)
        return [title, *(f"  {text}" for text in some(rows.size, line))]

    def _output(self, item: Output) -> list[str]:
        def line(k: int) -> str:
            return f"{_entry(item, k)} = {self._formula(int(item.nodes.flat[k]), opened=True)}"

        return some(item.nodes.size, line)


def _entry(item: Variable | Parameter | RandomInput | Output, k: int) -> str:
    return item.name + entry_subscript(
        k, item.nodes.shape, at_least(Strength.LABELLED, item.labels)
    )
