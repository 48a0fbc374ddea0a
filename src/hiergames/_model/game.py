"""The class through which a user states a game."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from hiergames._graph.operations import MULTIPLIER
from hiergames._model import declarations, rules
from hiergames._model.assembly import Goal, Restriction, Statement
from hiergames._model.constraints import rows_of
from hiergames._model.distributions import tables
from hiergames._model.expressions import arithmetic
from hiergames._model.expressions.alignment import fitted, rank, recall, unlabelled
from hiergames._model.expressions.expression import Expression, Relation
from hiergames._model.expressions.operands import nodes_in
from hiergames._model.expressions.probability import indicator
from hiergames._model.functions import CVaR
from hiergames._model.labels.axis import Axis, Labels, Strength, at_least, labels_or_none
from hiergames._model.labels.sources import read_length
from hiergames._model.owners import by_player, joined, players_of
from hiergames._model.spec import Model, Nodes, Output, Parameter, RandomInput, Variable
from hiergames._model.summary import Summary
from hiergames._util.errors import ModelError, warn
from hiergames._util.text import printable

Size = Any  # None, a count, a pandas Index, or a tuple of counts and Indexes.


class Game:
    """A game of leaders, who commit before the draw, and followers, who see both and react.

    Leaders move together and never anticipate one another. Followers always see the draw. A game
    may be edited after a solve, pickled and copied; a copy accepts the original's expressions.
    Every method raises `ModelError` for a malformed argument and then leaves the game as it was.
    ``print(game)`` lists its players, objectives and constraints.

    Examples
    --------
    >>> game = hg.Game()
    >>> demand = game.random("demand", scipy.stats.uniform(33, 4))
    >>> x = game.leaders("x", 3, lower=0)
    >>> y = game.followers("y", 2, lower=0)
    >>> price = demand - x.sum() - y.sum()
    >>> game.maximize(x, price * x - x**2)
    >>> game.maximize(y, price * y - y**2)
    """

    __module__ = "hiergames"

    def __init__(self) -> None:
        self._stated = Statement()
        self._model: Model | None = None
        self._origins: dict[str, tables.Origin] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_model": None, "_origins": {}}

    def __copy__(self) -> Game:
        clone = type(self).__new__(type(self))
        clone.__dict__.update(self.__getstate__(), _stated=self._stated.clone())
        return clone

    def __repr__(self) -> str:
        names = printable(", ".join(list(self._stated.named)[:12])) + ", ..." * (
            len(self._stated.named) > 12
        )
        return f"<Game of {names}>" if names else "<Game, empty>"

    def __str__(self) -> str:
        return Summary(self._stated).text()

    def leader(
        self,
        name: str,
        size: Size = None,
        *,
        lower: Any = -np.inf,
        upper: Any = np.inf,
        owner: Any = None,
        integer: bool = False,
    ) -> Expression:
        """Declare one leader's decision; or, with `owner`, decisions that leaders divide.

        Parameters
        ----------
        name : str
            Unique in the game.
        size : int, pandas.Index or tuple of them, optional
            The shape of the decision. An Index keys its axis, so that data meet it by label.
            Without it, a scalar.
        lower, upper : array_like or Expression, optional
            Bounds, broadcast to that shape. They may contain parameters.
        owner : pandas.Series, optional
            The player to whom each entry of the first axis belongs, such as each plant's firm.
            The objective then has an entry for each distinct owner.
        integer : bool, optional
            Whether every entry is a whole number. The bounds must then be finite.

        Returns
        -------
        Expression
        """
        return self._variable(name, True, None, size, (lower, upper), owner, integer)

    def leaders(
        self,
        name: str,
        count: Any,
        size: Size = None,
        *,
        lower: Any = -np.inf,
        upper: Any = np.inf,
        integer: bool = False,
    ) -> Expression:
        """Declare the decisions of `count` leaders, who compete with one another.

        `count` may be a pandas Index of their names. The other arguments are as for `leader`.

        Returns
        -------
        Expression
            Of shape ``(count, *size)``; entry or row i is player i's.
        """
        rows = read_length(count, f"The count of {name!r}")
        return self._variable(name, True, rows, size, (lower, upper), None, integer)

    def follower(
        self,
        name: str,
        size: Size = None,
        *,
        lower: Any = -np.inf,
        upper: Any = np.inf,
        owner: Any = None,
        integer: bool = False,
    ) -> Expression:
        """Declare one follower's decision, as `leader` does a leader's.

        Its bounds may be expressions in leaders, parameters and random inputs. It cannot be
        `integer`.

        Returns
        -------
        Expression
        """
        return self._variable(name, False, None, size, (lower, upper), owner, integer)

    def followers(
        self,
        name: str,
        count: Any,
        size: Size = None,
        *,
        lower: Any = -np.inf,
        upper: Any = np.inf,
        integer: bool = False,
    ) -> Expression:
        """Declare the decisions of `count` followers. The other arguments are as for `follower`.

        Returns
        -------
        Expression
            Of shape ``(count, *size)``; entry or row i is player i's.
        """
        rows = read_length(count, f"The count of {name!r}")
        return self._variable(name, False, rows, size, (lower, upper), None, integer)

    def parameter(self, name: str, value: Any) -> Expression:
        """Declare a number or array that each solve may override without rebuilding.

        Parameters
        ----------
        name : str
        value : array_like
            The default, which fixes the shape and brings its labels. It is copied.

        Returns
        -------
        Expression
        """
        self._check_name(name)
        return self._add(declarations.parameter(self._stated.graph, name, value))

    def random(self, name: str, distribution: Any, size: Size = None) -> Expression:
        """Declare a random input, independent of all others.

        Parameters
        ----------
        name : str
        distribution : SciPy distribution
            Any one-dimensional one, frozen or of the ``stats.Normal(...)`` kind, with scalar or
            array arguments and independent entries; or ``stats.multivariate_normal``.
        size : int, pandas.Index or tuple of them, optional
            As in SciPy's ``rvs``. An Index keys its axis, and puts in its order any Series among
            the arguments of a frozen one-dimensional distribution.

        Returns
        -------
        Expression
        """
        self._check_name(name)
        return self._add(declarations.random(self._stated.graph, name, distribution, size))

    def scenarios(self, name: str, table: Any, weights: Any = None) -> Expression:
        """Declare a random input that is one row of a table, independent of all others.

        Parameters
        ----------
        name : str
        table : array_like, DataFrame, DataArray or Dataset
            A row per scenario. It is copied. A pandas or polars frame's columns of text, of dates
            and of nothing are left out.
        weights : array_like, optional
            One nonnegative number a row; they are normalised. Without them, all are equal.

        Returns
        -------
        Expression
            With the shape of one row. A frame's is labelled by its columns.

        Warns
        -----
        UserWarning
            If other data for the same rows, such as the same hours, came in a separate call.
        """
        self._check_name(name)
        read = tables.read_table(name, table)
        probabilities = tables.read_weights(name, weights, table, len(read.values))
        origin = tables.Origin.of(table, read)
        sibling = next((key for key, at in self._origins.items() if origin.is_beside(at)), None)
        if sibling is not None:
            warn(
                f"{sibling!r} and {name!r} are data for the same rows, but separate calls of "
                "scenarios are drawn independently. To keep each row together, pass one table, "
                f"such as pd.concat({{{sibling!r}: a, {name!r}: b}}, axis=1), and index the result "
                "by column. If independence is meant, pass a list."
            )
        row = self._add(declarations.scenarios(self._stated.graph, name, read, probabilities))
        self._origins[name] = origin
        return row

    def output(self, name: str, expression: Any) -> Any:
        """Name an expression, so that results print, plot, save and tabulate it.

        Parameters
        ----------
        name : str
            Unique in the game. ``result[name]`` then answers, also after `load`.
        expression : Expression or relation
            Of a relation such as ``price > 100``, the probability is reported.

        Returns
        -------
        Expression or relation
            The one that was given.
        """
        self._check_name(name)
        is_relation = isinstance(expression, Relation)
        plain, labels = unlabelled(indicator(expression) if is_relation else expression)
        nodes = nodes_in(self._stated.graph, plain, f"The output {name!r}")
        if not nodes.size:
            raise ModelError(f"The output {name!r} has no entries, so there is nothing to report.")
        named = self._add(Output(name, nodes, labels))
        return expression if is_relation or isinstance(expression, Expression) else named

    def minimize(self, variable: Any, cost: Any, *, risk: CVaR | None = None) -> None:
        """Give each owner of `variable` a cost to minimise.

        Parameters
        ----------
        variable : Expression or list of Expression
            As declared. A list has one owner, row by row for `leaders` and `followers`.
        cost : Expression
            With an entry for each player, or a scalar that is the cost of each. A leader's is
            taken in expectation and anticipates every follower; a follower's holds in each
            scenario.
        risk : CVaR, optional
            For leaders who weigh their worst outcomes more.
        """
        self._objective(variable, cost, 1.0, risk)

    def maximize(self, variable: Any, profit: Any, *, risk: CVaR | None = None) -> None:
        """Give each owner of `variable` a profit to maximise: `minimize` of its negative."""
        self._objective(variable, profit, -1.0, risk)

    def vi(self, variable: Any, F: Any) -> None:
        """In place of an objective, let `variable` solve a variational inequality.

        Parameters
        ----------
        variable : Expression or list of Expression
        F : Expression or list of Expression
            The map, shaped like each variable. For leaders it is ``E[F]`` as written, with no
            anticipation of the followers.
        """
        variables = self._unowned(variable)
        maps = F if isinstance(variable, list | tuple) else [F]
        if len(variables) == 1 and not (isinstance(maps, list | tuple) and len(maps) == 1):
            maps = [F]
        if not hasattr(maps, "__len__") or len(maps) != len(variables):
            raise ModelError(f"vi needs a list of {len(variables)} maps, one for each variable.")
        arrays = []
        for owned, value in zip(variables, maps, strict=True):
            what = f"The map of {owned.name!r}"
            if rank(value) == owned.nodes.ndim:
                value = self._in_order_of(owned, owned.labels, value, what)
            arrays.append(self._goal_nodes(owned, value, what))
            if arrays[-1].shape != owned.nodes.shape:
                raise ModelError(
                    f"{what} has shape {arrays[-1].shape}, not the variable's {owned.nodes.shape}."
                )
        self._set_goal(Goal(variables, None, by_player(variables, arrays)))

    def constrain(
        self, who: Any, relation: Any, *, shared: bool | None = None, name: str | None = None
    ) -> Expression:
        """Make the owners of `who` respect a relation, entry by entry.

        Parameters
        ----------
        who : Expression or list of Expression
            Variables of one level, as declared.
        relation : ``a <= b``, ``a >= b`` or ``a == b``
            In a leader's constraint, whatever is random must be inside `expect`.
        shared : bool, optional
            Needed unless `who` is one player or each entry has exactly one of its players written
            in it. True binds them all with one multiplier; False makes row i bind player i alone.
        name : str, optional
            Names the multipliers as an output, and the constraint in messages.

        Returns
        -------
        Expression
            The multipliers. An inequality's are nonnegative. That of ``a == b`` is the rise in
            minimised cost per unit rise in ``b``; a plain number or array always counts as ``b``.

        Warns
        -----
        UserWarning
            If these players have that constraint already, as when a notebook's cell is run twice.
        """
        stated, graph = self._stated, self._stated.graph
        variables = self._variables(who)
        if shared is not None and not isinstance(shared, bool | np.bool_):
            raise ModelError(f"shared must be True, False or None, not {shared!r}.")
        shared = None if shared is None else bool(shared)
        if name is not None:
            self._check_name(name)
        number = len(stated.restrictions) + 1 if name is None else repr(name)
        title = f"{number} on {printable(joined([v.name for v in variables]))}"
        what, is_leader = f"Constraint {title}", variables[0].is_leader
        rows = rows_of(graph, relation, is_leader, what)
        (rules.check_leader_rows if is_leader else rules.check_follower_part)(graph, rows, what)
        rules.forbid_leader_multipliers(
            graph, rows, what, stated.leader_multipliers, stated.cleared
        )
        is_equality, labels = relation.symbol == "==", relation.labels
        new = Restriction(f"constraint {title}", variables, is_equality, rows, rows, shared, labels)
        stated.bound_players(variables, rows, shared, new.name, labels)
        multipliers = self._multipliers_if_repeated(new, what)
        if multipliers is None:
            leaves = f"multiplier({new.name})" if name is None else name
            named = at_least(Strength.LABELLED, labels)
            multipliers = graph.declare(MULTIPLIER, leaves, rows.shape, named)
            if is_leader:
                stated.leader_multipliers.update(multipliers.ravel().tolist())
            stated.restrict(replace(new, multipliers=multipliers))
            self._model = None
        if name is None:
            return Expression(graph, multipliers, labels)
        return self._add(Output(name, multipliers, labels))

    def _multipliers_if_repeated(self, new: Restriction, what: str) -> Nodes | None:
        """Two copies of a constraint would split its multiplier between them in any way."""
        earlier = self._stated.repeated(new)
        if earlier is None:
            return None
        if earlier.shared == new.shared and np.array_equal(earlier.rows, new.rows):
            warn(
                f"{what} is already in the game, as {earlier.name}, whose multipliers are "
                "returned. If a notebook's cell was run twice, run it again from hg.Game()."
            )
            return earlier.multipliers
        warn(
            f"{what} says the same as {earlier.name}, so their multipliers are undetermined: "
            "either may be zero. State it once."
        )
        return None

    def _snapshot(self) -> Model:
        """The game as it stands, checked. It is the same object until the game is edited."""
        if self._model is None:
            self._model = self._stated.model()
        return self._model

    def _check_name(self, name: Any) -> None:
        if not isinstance(name, str) or not name:
            raise ModelError(f"The first argument is a name, a nonempty string, not {name!r}.")
        if name in self._stated.named:
            raise ModelError(f"The name {name!r} is already used in this game. Choose another.")

    def _add(self, item: Variable | Parameter | RandomInput | Output) -> Expression:
        self._stated.named[item.name] = item
        self._model = None
        return Expression(self._stated.graph, item.nodes, item.labels)

    def _variable(
        self, name: str, is_leader: bool, rows: tuple[int, Axis | None] | None, *rest: Any
    ) -> Expression:
        self._check_name(name)
        return self._add(declarations.variable(self._stated.graph, name, is_leader, rows, *rest))

    def _variables(self, given: Any) -> tuple[Variable, ...]:
        found = tuple(
            map(self._stated.variable, given if isinstance(given, list | tuple) else [given])
        )
        if not found:
            raise ModelError("The list of variables is empty.")
        seen = set()
        for variable in found:
            if variable.name in seen:
                raise ModelError(f"The list of variables has {variable.name!r} twice.")
            if variable.is_leader != found[0].is_leader:
                raise ModelError(
                    f"One of {found[0].name!r} and {variable.name!r} is a leader's and the other "
                    "a follower's. The variables of a list must be of one level."
                )
            seen.add(variable.name)
        return found

    def _unowned(self, given: Any) -> tuple[Variable, ...]:
        variables = self._variables(given)
        for variable in variables:
            if variable.name in self._stated.goals:
                raise ModelError(
                    f"{variable.name!r} already has an objective, and a player has only one. "
                    "Add the terms together in one call."
                )
        players_of(variables)
        return variables

    def _in_order_of(self, variable: Variable, labels: Labels, value: Any, what: str) -> Any:
        """`value`, whose axes are the variable's first, in the order of these labels."""
        plain, met = fitted(value, labels, rank(value), what)
        if labels is None and variable.labels is None and rank(value) <= variable.nodes.ndim:
            declared = self._stated.graph.declaration_of(int(variable.nodes.flat[0]))
            for k, axis in enumerate(met or ()):
                recall(declared, k, axis, what)
        return plain

    def _goal_nodes(self, variable: Variable, value: Any, what: str) -> Nodes:
        stated = self._stated
        nodes = nodes_in(stated.graph, value, what)
        if variable.is_leader:
            rules.forbid_leader_multipliers(
                stated.graph, nodes, what, stated.leader_multipliers, stated.cleared
            )
        else:
            rules.check_follower_part(stated.graph, nodes, what)
        return nodes

    def _objective(self, variable: Any, value: Any, sign: float, risk: Any) -> None:
        variables = self._unowned(variable)
        first, what = variables[0], f"The objective of {joined([repr(v.name) for v in variables])}"
        if risk is not None and not isinstance(risk, CVaR):
            raise ModelError(f"risk must be an hg.CVaR, such as hg.CVaR(0.95), not {risk!r}.")
        if risk is not None and not first.is_leader:
            raise ModelError(f"{what} cannot take risk=: a follower sees the draw and bears none.")
        count, players = players_of(variables)
        if count is not None and rank(value) == 1:
            value = self._in_order_of(first, labels_or_none([players]), value, what)
        nodes = self._goal_nodes(first, value, what)
        if nodes.shape not in ((), (count,)):
            expected = "() for one player" if count is None else f"() or ({count},)"
            raise ModelError(
                f"{what} has shape {nodes.shape}, but must have shape {expected}: one number a "
                "player. Add up each player's terms with .sum(), .sum(axis=1) for rows, or "
                ".sum_by(owner)."
            )
        if sign < 0:
            nodes = arithmetic.multiply(self._stated.graph, nodes, np.array(sign))
        aversion = (risk.level, risk.weight) if risk and risk.level and risk.weight else None
        self._set_goal(
            Goal(variables, np.broadcast_to(nodes, count or 1), None, aversion, sign < 0)
        )

    def _set_goal(self, goal: Goal) -> None:
        self._stated.goals.update({variable.name: goal for variable in goal.variables})
        self._model = None
