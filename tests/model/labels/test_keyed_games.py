"""Keys in declarations, objectives, constraints, points and overrides; and tables as they come."""

import datetime
import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import hiergames as hg

COST = pd.Series({"Alder": 10.0, "Birch": 20.0, "Cedar": 30.0})
FIRM = pd.Series({"Cedar": "X", "Birch": "Y", "Alder": "X"})
FUELS = pd.DataFrame({"gas": [1.0, 3.0], "coal": [10.0, 30.0]})


def solve(game, **options):
    return hg.solve(game, rng=0, threads=1, **options)


def price_takers(count, **bounds):
    """Each produces 50 minus its cost."""
    game = hg.Game()
    x = game.leaders("x", count, **bounds)
    game.maximize(x, (50 - game.parameter("cost", COST)) * x - x**2 / 2)
    return game, x


@pytest.mark.parametrize("level", ["leader", "follower"])
def test_owners_of_unequal_numbers_of_plants(level):
    game = hg.Game()
    sold = getattr(game, level)("sold", COST.index, owner=FIRM)
    game.maximize(sold, ((100 - sold.sum() - COST) * sold - sold**2 / 2).sum_by(FIRM)[::-1])
    found = solve(game)["sold"] if level == "leader" else hg.reaction(game, {})["sold"]
    same_firm = np.equal.outer(*[FIRM[COST.index].to_numpy()] * 2)
    np.testing.assert_allclose(found, np.linalg.solve(1 + same_firm + np.eye(3), 100 - COST))


def test_verify_gives_a_gain_for_each_owner():
    game = hg.Game()
    x = game.leader("x", COST.index[[1, 0, 2]], owner=FIRM)
    game.minimize(x, ((x - COST) ** 2).sum_by(FIRM))
    report = hg.verify(game, {"x": COST + pd.Series({"Alder": 1, "Birch": 3, "Cedar": 2})}, rng=0)
    np.testing.assert_allclose(report.gains["x"], [1 + 4, 9], rtol=1e-3)


def test_variables_that_share_owners_meet_by_label():
    game = hg.Game()
    x = game.leader("x", COST.index, owner=FIRM)
    z = game.leaders("z", pd.Index(["Y", "X"]))
    extra = game.leader("extra", pd.Index(["battery"]), owner=["Y"])
    aim, stake = pd.Series({"X": 1.0, "Y": 2.0}), pd.Series({"Y": 1.0, "X": 0.0})
    loss = ((x - COST) ** 2).sum_by(FIRM) + (z - aim) ** 2 + (extra[0] + 0 * z - 7) ** 2 * stake
    game.minimize([x, z, extra], loss)
    limit = pd.Series({"Y": 100.0, "X": 30.0})
    price = game.constrain([x, z, extra], z * 0 + x.sum_by(FIRM) <= limit, shared=False)
    result = solve(game)
    np.testing.assert_allclose([*result[x], *result[z], *result[extra]], [5, 20, 25, 2, 1, 7])
    assert result[price["X"]] == pytest.approx(10)
    with pytest.raises(hg.ModelError, match="Missing: 'Z'"):
        other = hg.Game()
        other.minimize([other.leaders("a", ["X", "Y"]), other.leaders("b", ["X", "Z"])], 0)


def test_bounds_maps_points_and_overrides_meet_by_label():
    game, x = price_takers(
        COST.index[::-1], upper=pd.Series({"Birch": 9, "Alder": 99, "Cedar": 99})
    )
    np.testing.assert_allclose(solve(game)[x], [20, 9, 40])
    for cost in (COST[::-1].replace(30, 35), {"Cedar": 35}):
        np.testing.assert_allclose(solve(game, parameters={"cost": cost})[x], [15, 9, 40])
    for point in (COST, COST.to_dict()):
        slope = hg.pseudo_gradient(game, {"x": point}, samples=1)["x"]
        np.testing.assert_allclose(slope, 2 * COST[::-1] - 50)
    for wrong, message in [({"Brich": 1}, "Did you mean 'Birch'"), (COST[:2], "Missing: 'Cedar'")]:
        with pytest.raises(hg.ModelError, match=message):
            solve(game, parameters={"cost": wrong})
    with pytest.raises(hg.ModelError, match=r"leaves out \['Cedar'\]"):
        hg.pseudo_gradient(game, {"x": {"Alder": 1, "Birch": 1}}, samples=1)
    other = hg.Game()
    y = other.leader("y", COST.index)
    other.vi(y, (y - COST)[::-1])
    np.testing.assert_allclose(solve(other)[y], COST)


def test_a_bound_goes_with_the_axis_that_has_its_labels():
    game = hg.Game()
    x = game.leader("x", (COST.index, 3), upper=COST[::-1])
    y = game.follower("y", 3, upper=x[:, 0])
    game.maximize(x, x.sum())
    game.minimize(y, ((y - 25) ** 2).sum())
    np.testing.assert_allclose(solve(game)[x], np.tile(COST, (3, 1)).T)
    assert y.labels[0].equals(COST.index)


def test_a_distributions_arguments_meet_its_keys():
    game, _ = price_takers(COST.index)
    w = game.random("w", stats.norm(COST[::-1], scale=COST / 10), size=COST.index)
    result = solve(game)
    np.testing.assert_allclose(result[w], COST)
    np.testing.assert_allclose(result[(w - COST) ** 2], (COST / 10) ** 2, rtol=1e-2)


@pytest.mark.parametrize(
    ("bounds", "options", "expected"),
    [
        ({"upper": pd.Series({"Cedar": 5.0, "Birch": 99, "Alder": 99})}, {}, [5, 30, 20]),
        ({}, {"parameters": {"cost": COST[::-1]}}, [20, 30, 40]),
        ({}, {"parameters": {"cost": pd.Series({"Birch": 15.0})}}, [35, 35, 35]),
        ({}, {"start": {"x": COST[::-1]}}, [40, 30, 20]),
    ],
)
def test_a_game_without_keys_keeps_its_answer_and_warns(bounds, options, expected):
    with pytest.warns(hg.LabelWarning, match="paired by position"):
        np.testing.assert_allclose(solve(price_takers(3, **bounds)[0], **options)["x"], expected)


def mean_of(quantity, table):
    game = hg.Game()
    row, guess = game.scenarios("row", table), game.leader("guess")
    game.minimize(guess, (guess - quantity(row)) ** 2)
    return solve(game)[guess]


DAYS = [datetime.date(2025, 1, 1), datetime.date(2025, 1, 2)]
CLUTTER = {"day": DAYS, "note": ["cold", None], **FUELS.to_dict("list"), "blank": [None, None]}


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pl.LazyFrame])
def test_columns_that_are_not_numbers_do_no_harm(frame):
    assert mean_of(np.sum, frame(CLUTTER)) == pytest.approx(22)
    assert mean_of(lambda row: row["gas"], frame({**CLUTTER, "oil": ["1,5", "2"]})) == 2
    for quantity, message in [
        (lambda row: row["note"], "column 'note'.*text 'cold'"),
        (lambda row: row[0], "by name"),
    ]:
        with pytest.raises(hg.ModelError, match=message):
            mean_of(quantity, frame(CLUTTER))
    for quantity in (np.sum, sum, lambda row: row.ravel()[0], lambda row: row["oil"]):
        with pytest.raises(hg.ModelError, match=r"column 'oil'.*decimal="):
            mean_of(quantity, frame({**CLUTTER, "oil": ["1,5", "2"]}))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time;gas\n1;2\n", 'sep=";"'),
        ("Fuels,\ngas,coal\n1,2\n3,4\n", "skiprows"),
        ("gas\n1\n?\n3\n", r"text '\?' at row 1.*na_values"),
    ],
)
def test_a_file_that_was_read_wrongly_says_how(text, message):
    with pytest.raises(hg.ModelError, match=message):
        mean_of(np.sum, pd.read_csv(io.StringIO(text)))


def test_other_tables():
    assert mean_of(lambda row: row["gas"], FUELS.to_xarray()) == 2
    two_levels = pd.concat({"price": FUELS, "use": 2 * FUELS}, axis=1)
    assert mean_of(lambda row: row["use"].sum() + row["price", "gas"], two_levels) == 46


@pytest.mark.parametrize(
    ("quantity", "table", "expected", "message"),
    [
        (np.sum, pd.read_csv(io.StringIO(FUELS.to_csv())), 22.5, "index_col"),
        (lambda row: row[0], pd.DataFrame([[10.0, 20.0]], columns=[1, 2]), 10, "position"),
        (np.sum, pd.DataFrame({"load": [2, 1, 3, 2, 1, 9]}), 3, "total"),
        (np.sum, pd.DataFrame({"load": 2.0}, [*"12345", "Mean"]), 2, "total"),
        (np.sum, FUELS.reset_index(), 22.5, "'index'"),
        (np.sum, pd.DataFrame({"hour": range(1, 7), "load": 1.0}), 4.5, "'hour'"),
        (lambda row: np.var(row["gas"]), FUELS, 0, "never over scenarios"),
        (lambda row: row["gas"].mean(), FUELS, 2, "never over scenarios"),
    ],
)
def test_what_is_legal_but_seldom_meant_warns(quantity, table, expected, message):
    with pytest.warns(UserWarning, match=message):
        assert mean_of(quantity, table) == pytest.approx(expected)


@pytest.mark.parametrize(
    "table",
    [
        lambda values, days: pd.DataFrame({"North": values}, pd.Index(days)),
        lambda values, days: pd.DataFrame({"day": days, "North": values}),
        lambda values, days: pl.DataFrame({"day": days, "North": values}),
    ],
)
def test_two_files_with_the_same_days_warn(table):
    game = hg.Game()
    game.scenarios("load", table([1.0, 2.0], DAYS))
    game.scenarios("next year", table([5.0, 6.0], [day.replace(year=2026) for day in DAYS]))
    with pytest.warns(UserWarning, match="'load' and 'wind'.*independently"):
        game.scenarios("wind", table([3.0, 4.0], DAYS[::-1]))


def test_other_data_that_belong_together_warn():
    hours, values = pd.date_range("2025", periods=6, freq="h"), np.arange(6.0)
    for first, second in [
        (pd.Series(values, hours), pd.Series(-values, hours.strftime("%Y-%m-%dT%H:%M"))),
        [pd.DataFrame({"hour": range(6), "load": sign * values}) for sign in (1, -1)],
    ]:
        game = hg.Game()
        game.scenarios("first", first)
        with pytest.warns(UserWarning, match="independently"):
            game.scenarios("second", second)
    with pytest.warns(hg.LabelWarning, match="'Birch' meets 'Brich'"):
        game.scenarios("third", COST, weights=COST.rename({"Birch": "Brich"}))
    with pytest.warns(hg.LabelWarning, match="in a list"):
        hg.sweep(price_takers(3)[0], {"cost": COST}, threads=1)


def test_a_scenario_by_its_label():
    game = hg.Game()
    row, y = game.scenarios("row", COST, weights=[1e-3, 1, 1]), game.follower("y")
    game.minimize(y, (y - row) ** 2)
    assert {name: hg.reaction(game, {}, {"row": name})["y"] for name in COST.index} == dict(COST)


def test_a_row_number_is_not_a_scenario():
    game = hg.Game()
    row, y = game.scenarios("row", pd.DataFrame(CLUTTER)), game.follower("y")
    game.minimize(y, (y - row.sum()) ** 2)
    assert hg.reaction(game, {}, {"row": pd.DataFrame(CLUTTER).iloc[1]})["y"] == 33
    with pytest.warns(UserWarning, match=r"table\.iloc\[1\]"):
        hg.reaction(game, {}, {"row": 1})


def test_a_constraint_stated_twice():
    game = hg.Game()
    x, y = game.leader("x"), game.follower("y", 2, lower=0)
    game.minimize(x, (x - 2) ** 2)
    game.minimize(y, (y**2).sum() / 2)
    game.constrain(y, y.sum() + x == 22, name="price")
    with pytest.warns(UserWarning, match="already in the game, as constraint 'price'"):
        again = game.constrain(y, y.sum() + x == 22)
    result = solve(game)
    assert result[again] == result["price"] == pytest.approx(10)
    with pytest.warns(UserWarning, match="undetermined"):
        game.constrain(y, -2 * (y.sum() + x) == -44)
