"""What a `Player` accepts, what leaves it, and what happens when it fails or is lost."""

import logging
import os
import pickle
import signal
import traceback

import numpy as np
import pandas as pd
import pytest
from private_games import Tapped, decisions, entry_player, split
from scipy import stats
from yardsticks import EntryGame

import hiergames as hg

SECRET = 3.14159265


def firm(own="x", rivals=("y",), size=None, edit=None, cost=1.0, **options):
    game = hg.Game()
    x = game.leader(own, size, lower=0)
    others = [game.leader(name, size, lower=0) for name in rivals]
    price = game.random("hidden_demand", stats.uniform(8, 4)) - x - sum(others)
    profit = ((price - game.parameter("hidden_cost", cost)) * x).sum()
    game.maximize(x, profit)
    if edit:
        edit(game, x, *others)
    return hg.Player(game, x, **options)


def test_parameters_are_overridden_and_a_player_can_be_pickled():
    dear = pickle.loads(pickle.dumps(firm(parameters={"hidden_cost": 4})))
    result = hg.coordinate([dear, firm("y", ["x"])], rng=0)
    np.testing.assert_allclose([result["x"], result["y"]], [1, 4], rtol=1e-3)


def test_one_player_may_own_several_variables_declared_after_its_rivals():
    game = hg.Game()
    y, z, x = game.leader("y"), game.leader("z", 2), game.leader("x")
    game.minimize([x, z], (x - 1 - y / 4) ** 2 + (z[0] - y) ** 2 + (z[1] - 7) ** 2)
    result = hg.coordinate([firm("y", ["x"]), hg.Player(game, [x, z])], rng=0)
    np.testing.assert_allclose([result["x"], *result["z"]], [17 / 9, 32 / 9, 7], rtol=1e-3)


def test_keyed_decisions_are_matched_by_label():
    def seller(own, rival, regions):
        game, index = hg.Game(), pd.Index(regions)
        x, y = game.leader(own, index), game.leader(rival, index)
        level = pd.Series({"north": 3.0, "south": 9.0, "west": 6.0})[index]
        game.maximize(x, game.output("profit", ((level - x - y) * x).sum()))
        return hg.Player(game, x)

    first = seller("x", "y", ["north", "south"])
    result = hg.coordinate([first, seller("y", "x", ["south", "north"])], rng=0, rtol=1e-2)
    np.testing.assert_allclose([result["x"], result["y"]], [[1, 3], [3, 1]], atol=1e-2)
    with pytest.raises(hg.ModelError, match=r"'y'.*'west'"):
        hg.coordinate([first, seller("y", "x", ["south", "west"])])


@pytest.mark.parametrize(
    ("players", "message"),
    [
        ("[firm(), firm('yy', ['x'])]", "x declares the rival 'y', whom no one plays.*'yy'"),
        ("[firm()]", "rival 'y', whom no one plays"),
        ("[firm(), firm('y', ['x'], 2)]", r"x declares 'y' with shape \(\).*\(2,\)"),
        ("[firm(), firm('y', ['x']), firm()]", "0 and 2 both decide 'x'"),
        ("[firm(edit=lambda g, x, y: g.constrain([x, y], x + y <= 1, shared=True))]", "1 on.*'y'"),
        ("[firm(edit=lambda g, x, y: g.constrain(x, x + y <= 1))]", "1 on x.*rival 'y'"),
        ("[firm(edit=lambda g, x, y: g.constrain(x, x <= 1, shared=True))]", "1 on x is shared"),
        ("[firm(edit=lambda g, x, y: g.constrain(x, x <= -1))]", "feasible set is empty"),
        ("[firm(edit=lambda g, x, y: g.minimize(y, y))]", "objective to the rival 'y'"),
        ("[firm(parameters={'y': 1})]", "no parameter named 'y'"),
        ("[hg.Player(game := hg.Game(), game.leader('x'))]", "'x' has no objective"),
        ("[hg.Player(game := hg.Game(), game.follower('x'))]", "follower's"),
        ("[hg.Game()]", "Entry 0 of players is Game"),
        ("[]", "empty"),
        ("firm()", "must be a list"),
    ],
)
def test_mistakes_name_the_culprit(players, message):
    with pytest.raises(hg.ModelError, match=message):
        hg.coordinate(eval(players))


def test_only_names_shapes_decisions_errors_counts_and_verdicts_cross():
    log = []
    players = [firm(cost=SECRET), firm("y", ["x"], cost=2 * SECRET - 4)]
    result = hg.coordinate([Tapped(p, lambda *call: log.append(call)) for p in players], rng=0)
    assert result.success

    def leaves(message):
        if isinstance(message, dict):
            message = [*message.items()]
        if isinstance(message, tuple | list):
            return [leaf for part in message for leaf in leaves(part)]
        return [message]

    for method, arguments, answer in log:
        for leaf in leaves([arguments, answer]):
            if isinstance(leaf, np.ndarray):
                assert leaf.dtype == float and leaf.shape[-1] in (1, 2)
            elif isinstance(leaf, str):
                assert leaf in ("x", "y", "proved", "all", "partial")
            else:
                assert leaf is None or type(leaf) is int or leaf in (1e-3, 5e-4)
        if method != "_introduce":
            assert answer._fields == ("decisions", "errors", "samples", "verdict")
            assert (answer.decisions >= 0).all() and (answer.decisions <= 10).all()
        assert b"hidden" not in (wire := pickle.dumps([arguments, answer]))
        assert np.float64(SECRET).tobytes() not in wire
    # The only numbers that a player sends are the decisions that the run then has, and errors.
    sent = {row for _, _, answer in log[2:] for row in answer.decisions.ravel().tolist()}
    assert set(result.history["decisions"][0].tolist()) <= sent
    assert b"hidden" not in pickle.dumps(result)


def test_a_player_that_raises_keeps_the_reason_to_itself(caplog):
    is_broken = []

    def simulator(x, y):
        if is_broken:
            raise RuntimeError(f"my cost is {SECRET}")
        return (9 - x - y) * y

    game = hg.Game()
    x, y = game.leader("x"), game.leader("y", lower=0)
    game.maximize(y, hg.external(simulator, x, y))
    seen = []

    def watch(now):
        seen.append(now["y"])
        is_broken.extend(seen[5:])

    with caplog.at_level(logging.INFO, "hiergames"), pytest.raises(hg.SolveError) as raised:
        hg.coordinate([firm(), hg.Player(game, y)], rng=0, callback=watch)
    error = raised.value
    assert "Player y failed" in str(error) and str(SECRET) in caplog.text
    assert str(SECRET) not in "".join(traceback.format_exception(error)) + error.result.message
    assert error.__context__ is None
    assert (error.result.status, error.result["y"]) == ("failed", seen[-1])


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_dask_actors_give_the_same_bits_and_a_lost_one_ends_the_run():
    distributed = pytest.importorskip("distributed")
    market = EntryGame.draw(2)
    local = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    http = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=1, scheduler_kwargs=http, **local
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        futures = [client.submit(entry_player, market, i, actor=True) for i in range(2)]
        there = hg.coordinate([futures[0], futures[1].result()], rng=0, rtol=1e-2)
        here = hg.coordinate(split(market), rng=0, rtol=1e-2)
        assert there.success and there.samples == here.samples
        np.testing.assert_array_equal(decisions(there, 2), decisions(here, 2))
        victims = list(client.run(os.getpid).values())

        def kill(now):
            if victims:
                os.kill(victims.pop(), signal.SIGKILL)

        with pytest.raises(hg.SolveError, match=r"Player x[01]") as raised:
            hg.coordinate(futures, rng=0, rtol=1e-2, callback=kill)
        assert raised.value.result["x0"] == here.history["decisions"][0, 0]
