"""The class through which a user states a game."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from hiergames._graph.operations import FOLLOWER, LEADER, MULTIPLIER, PARAMETER, RANDOM
from hiergames._model import rules
from hiergames._model.assembly import Goal, Restriction, Statement, by_player, joined
from hiergames._model.constraints import rows_of
from hiergames._model.distributions import tables
from hiergames._model.distributions.laws import distribution_law, table_law
from hiergames._model.expressions import arithmetic
from hiergames._model.expressions.expression import Expression
from hiergames._model.expressions.operands import nodes_in
from hiergames._model.functions import CVaR
from hiergames._model.spec import Model, Nodes, Parameter, RandomInput, Variable
from hiergames._util.errors import ModelError
from hiergames._util.limits import check_entries
from hiergames._util.validation import as_count, as_floats, as_shape, broadcast

Size = int | tuple[int, ...] | None


class Game:
    """A game of leaders, who commit before the draw, and followers, who see both and react.

    Leaders move together and never anticipate one another. Followers always see the draw. A game
    may be edited after a solve, pickled and copied; a copy accepts the original's expressions.
    Every method raises `ModelError` for a malformed argument and then leaves the game as it was.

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
        names = ", ".join(list(self._stated.named)[:12]) + ", ..." * (len(self._stated.named) > 12)
        return f"<Game of {names}>" if names else "<Game, empty>"

    def leader(
        self,
        name: str,
        size: Size = None,
        *,
        lower: Any = -np.inf,
        upper: Any = np.inf,
        integer: bool = False,
    ) -> Expression:
        """Declare one leader's decision.

        Parameters
        ----------
        name : str
            Unique in the game.
        size : int or tuple of int, optional
            The shape of the decision. Without it, a scalar.
        lower, upper : array_like or Expression, optional
            Bounds, broadcast to that shape. They may contain parameters.
        integer : bool, optional
            Whether every entry is a whole number. The bounds must then be finite.

        Returns
        -------
        Expression
        """
        return self._variable(name, True, (), size, lower, upper, integer)

    def leaders(
        self,
        name: str,
        count: int,
        size: Size = None,
        *,
        lower: Any = -np.inf,
        upper: Any = np.inf,
        integer: bool = False,
    ) -> Expression:
        """Declare the decisions of `count` leaders. The other arguments are as for `leader`.

        Returns
        -------
        Expression
            Of shape ``(count, *size)``; entry or row i is player i's.
        """
        rows = (as_count(count, f"The count of {name!r}"),)
        return self._variable(name, True, rows, size, lower, upper, integer)

    def follower(
        self,
        name: str,
        size: Size = None,
        *,
        lower: Any = -np.inf,
        upper: Any = np.inf,
        integer: bool = False,
    ) -> Expression:
        """Declare one follower's decision, as `leader` does a leader's.

        Its bounds may be expressions in leaders, parameters and random inputs. It cannot be
        `integer`.

        Returns
        -------
        Expression
        """
        return self._variable(name, False, (), size, lower, upper, integer)

    def followers(
        self,
        name: str,
        count: int,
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
        rows = (as_count(count, f"The count of {name!r}"),)
        return self._variable(name, False, rows, size, lower, upper, integer)

    def parameter(self, name: str, value: Any) -> Expression:
        """Declare a number or array that each solve may override without rebuilding.

        Parameters
        ----------
        name : str
        value : array_like
            The default, which fixes the shape. It is copied.

        Returns
        -------
        Expression
        """
        self._check_name(name)
        check_entries(getattr(value, "shape", ()), repr(name))
        values = as_floats(value, f"The value of {name!r}")
        nodes = self._stated.graph.declare(PARAMETER, name, values.shape)
        return self._add(Parameter(name, nodes, values))

    def random(self, name: str, distribution: Any, size: Size = None) -> Expression:
        """Declare a random input, independent of all others.

        Parameters
        ----------
        name : str
        distribution : SciPy distribution
            Any one-dimensional one, frozen or of the ``stats.Normal(...)`` kind, with scalar or
            array arguments and independent entries; or ``stats.multivariate_normal``.
        size : int or tuple of int, optional
            As in SciPy's ``rvs``.

        Returns
        -------
        Expression
        """
        self._check_name(name)
        check_entries(as_shape(size, f"the size of {name!r}"), repr(name))
        law, shape = distribution_law(name, distribution, size)
        return self._add(RandomInput(name, self._stated.graph.declare(RANDOM, name, shape), law))

    def scenarios(self, name: str, table: Any, weights: Any = None) -> Expression:
        """Declare a random input that is one row of a table, independent of all others.

        Parameters
        ----------
        name : str
        table : array_like or DataFrame
            A row per scenario. It is copied.
        weights : array_like, optional
            One nonnegative number a row; they are normalised. Without them, all are equal.

        Returns
        -------
        Expression
            With the shape of one row. A DataFrame's is also indexed by column name.

        Warns
        -----
        UserWarning
            If another column of the same table was given in a separate call.
        """
        self._check_name(name)
        values, columns = tables.read_table(name, table)
        probabilities = tables.read_weights(name, weights, table, len(values))
        law = table_law(values.reshape(len(values), -1), probabilities)
        origin = tables.Origin.of(table)
        sibling = next((key for key, at in self._origins.items() if origin.is_beside(at)), None)
        if sibling is not None:
            warnings.warn(
                f"{sibling!r} and {name!r} are columns of one table, but separate calls of "
                "scenarios are drawn independently. To keep each row together, pass the whole "
                "table once and index the result by column. If independence is meant, pass a list.",
                stacklevel=2,
            )
        nodes = self._stated.graph.declare(RANDOM, name, values.shape[1:], columns)
        self._origins[name] = origin
        return self._add(RandomInput(name, nodes, law, columns), columns)

    def minimize(self, variable: Any, cost: Any, *, risk: CVaR | None = None) -> None:
        """Give each owner of `variable` a cost to minimise.

        Parameters
        ----------
        variable : Expression or list of Expression
            As declared. A list has one owner, row by row for `leaders` and `followers`.
        cost : Expression
            Of shape ``(count,)``, or a scalar that is the cost of each. A leader's is taken in
            expectation and anticipates every follower; a follower's holds in each scenario.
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
            arrays.append(self._goal_nodes(owned, value, what))
            if arrays[-1].shape != owned.nodes.shape:
                raise ModelError(
                    f"{what} has shape {arrays[-1].shape}, not the variable's {owned.nodes.shape}."
                )
        self._set_goal(Goal(variables, None, by_player(variables, arrays)))

    def constrain(self, who: Any, relation: Any, *, shared: bool | None = None) -> Expression:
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

        Returns
        -------
        Expression
            The multipliers. An inequality's are nonnegative. That of ``a == b`` is the rise in
            minimised cost per unit rise in ``b``; a plain number or array always counts as ``b``.
        """
        stated, graph = self._stated, self._stated.graph
        variables = self._variables(who)
        if shared is not None and not isinstance(shared, bool | np.bool_):
            raise ModelError(f"shared must be True, False or None, not {shared!r}.")
        shared = None if shared is None else bool(shared)
        title = f"{len(stated.restrictions) + 1} on {joined([v.name for v in variables])}"
        name, what, is_leader = f"constraint {title}", f"Constraint {title}", variables[0].is_leader
        rows = rows_of(graph, relation, is_leader, what)
        (rules.check_leader_rows if is_leader else rules.check_follower_part)(graph, rows, what)
        rules.forbid_leader_multipliers(
            graph, rows, what, stated.leader_multipliers, stated.cleared
        )
        stated.bound_players(variables, rows, shared, name)
        multipliers = graph.declare(MULTIPLIER, f"multiplier({name})", rows.shape)
        if is_leader:
            stated.leader_multipliers.update(multipliers.ravel().tolist())
        stated.restrictions.append(
            Restriction(name, variables, relation.symbol == "==", rows, multipliers, shared)
        )
        self._model = None
        return Expression(graph, multipliers)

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

    def _add(
        self, item: Variable | Parameter | RandomInput, columns: tuple[Any, ...] | None = None
    ) -> Expression:
        self._stated.named[item.name] = item
        self._model = None
        return Expression(self._stated.graph, item.nodes, columns)

    def _variable(
        self,
        name: str,
        is_leader: bool,
        rows: tuple[int, ...],
        size: Size,
        lower: Any,
        upper: Any,
        integer: bool,
    ) -> Expression:
        self._check_name(name)
        graph, shape = self._stated.graph, rows + as_shape(size, f"the size of {name!r}")
        graph.reserve(check_entries(shape, repr(name)), repr(name))
        low, high = (
            broadcast(nodes_in(graph, bound, what, allow_infinite=True), shape, what)
            for bound, what in (
                (lower, f"The lower bound of {name!r}"),
                (upper, f"The upper bound of {name!r}"),
            )
        )
        rules.check_bounds(graph, low, high, name, is_leader)
        rules.check_whole_numbers(graph, low, high, name, is_leader, integer)
        nodes = graph.declare(LEADER if is_leader else FOLLOWER, name, shape)
        graph.bounds[name] = low, high
        count = rows[0] if rows else None
        return self._add(Variable(name, is_leader, nodes, low, high, count, bool(integer)))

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
            if variable.count != variables[0].count:
                raise ModelError(
                    f"{variables[0].name!r} and {variable.name!r} cannot have the same owners: "
                    "declare each for one player, or each for the same count of players."
                )
        return variables

    def _goal_nodes(self, variable: Variable, value: Any, what: str) -> Nodes:
        stated = self._stated
        nodes = nodes_in(stated.graph, value, what)
        if variable.is_leader:
            rules.check_leader_goal(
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
        nodes = self._goal_nodes(first, value, what)
        if nodes.shape not in ((), (first.count,)):
            expected = "() for one player" if first.count is None else f"() or ({first.count},)"
            raise ModelError(
                f"{what} has shape {nodes.shape}, but must have shape {expected}: one number a "
                "player. Add up each player's terms with .sum(), or .sum(axis=1) for rows."
            )
        if sign < 0:
            nodes = arithmetic.multiply(self._stated.graph, nodes, np.array(sign))
        aversion = (risk.level, risk.weight) if risk and risk.level and risk.weight else None
        self._set_goal(Goal(variables, np.broadcast_to(nodes, first.count or 1), None, aversion))

    def _set_goal(self, goal: Goal) -> None:
        self._stated.goals.update({variable.name: goal for variable in goal.variables})
        self._model = None
