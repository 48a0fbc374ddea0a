"""Outputs, tables with labels, spreads over scenarios, and sweeps by case."""

import subprocess
import sys
import textwrap

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import hiergames as hg

PLANTS = pd.DataFrame(
    {
        "firm": ["X", "X", "Y", "Y", "Z"],
        "region": ["North", "South", "North", "South", "South"],
        "cost": [10, 20, 15, 30, 25],
        "capacity": [200, 900, 900, 100, 900],
        "co2": [0.9, 0.4, 0.0, 0.4, 0.5],
    },
    pd.Index(["Alder", "Birch", "Cedar", "Dogwood", "Elm"], name="plant"),
)
HOURS = pd.DataFrame(
    {"North": [70, 80, 90, 80], "note": "none", "South": [60, 100, 120, 80]},
    pd.date_range("2025-01-01", periods=4, freq="h", name="time"),
)
# Alder and Dogwood run full. Cedar's reply to 200 is (65 - 20) / 0.2; Birch and Elm are a duopoly.
SOLD = pd.Series([200, 650 / 3, 225, 100, 500 / 3], PLANTS.index)


def study(plants=PLANTS, hours=HOURS, others=None):
    """`others` is the same table of plants, from another file."""
    others = plants if others is None else others
    game = hg.Game()
    tax = game.parameter("tax", 0.0)
    level, cost = game.scenarios("level", hours), game.parameter("cost", others.cost)
    sold = game.leader("sold", plants.index, lower=0, upper=others.capacity, owner=others.firm)
    price = game.output("price", level - 0.1 * sold.sum_by(others.region))
    margin = price.at(plants.region) - cost - tax * others.co2
    game.maximize(sold, game.output("profit", (margin * sold).sum_by(plants.firm)))
    game.output("emissions", others.co2 @ sold)
    return game, price


@pytest.mark.parametrize("seed", range(5))
def test_the_study_in_any_order_of_rows_and_columns(seed):
    rng = np.random.default_rng(seed)
    tables = (t.sample(frac=1, random_state=rng) for t in (PLANTS, HOURS, PLANTS))
    game, _ = study(*(t.sample(frac=1, axis=1, random_state=rng) for t in tables))
    result = hg.solve(
        game, rng=0, parameters={"cost": PLANTS.cost.sample(frac=1, random_state=rng)}
    )
    price = HOURS[["North", "South"]] - 0.1 * SOLD.groupby(PLANTS.region).sum()
    profit = ((PLANTS.region.map(price.mean()) - PLANTS.cost) * SOLD).groupby(PLANTS.firm).sum()
    assert result.to_pandas("sold").to_dict() == pytest.approx(SOLD.to_dict())
    assert result.to_pandas("profit").to_dict() == pytest.approx(profit.to_dict())
    assert result.to_pandas("emissions") == pytest.approx(SOLD @ PLANTS.co2)
    np.testing.assert_allclose(result.by_scenario("price").loc[price.index, price.columns], price)
    assert result.to_frame().loc["profit[Y]", "value"] == pytest.approx(profit["Y"])


def with_inputs():
    game = hg.Game()
    x = game.leader("x")
    game.minimize(x, (x - 1) ** 2)
    # The third row is so rare that the law reorders the table, and the last never happens.
    row = game.scenarios("row", pd.Series([4.0, 1, 50, 2, 9], list("abcde")), [3, 5, 0.01, 2, 0])
    return (
        game,
        row,
        game.scenarios("die", [1, 2, 6], [1, 1, 2]),
        game.random("w", stats.norm(3, 2)),
    )


def test_by_scenario_averages_the_other_inputs():
    game, row, die, w = with_inputs()
    result, rows = hg.solve(game, rng=0), np.array([4, 1, 50, 2, 9])
    for expression, expected, rtol in [
        (row**2 + w, rows**2 + 3, 1e-12),
        (np.maximum(row, die), np.maximum(rows[:, None], [1, 2, 6, 6]).mean(axis=1), 1e-12),
        (row * w**2, rows * 13, 1e-3),
        (w < row, stats.norm(3, 2).cdf(rows), 1e-3),
    ]:
        found = result.by_scenario(expression, "row")
        assert found.index.tolist() == list("abcde")
        np.testing.assert_allclose(found, expected, rtol=rtol)
    np.testing.assert_allclose(result.by_scenario(2 * die, table=die), [2, 4, 12])
    for table, message in [(None, "table="), ("w", "no table"), (w, "must be the name")]:
        with pytest.raises(hg.ModelError, match=message):
            result.by_scenario(row, table)


def test_describe_and_probabilities():
    game, _, die, w = with_inputs()
    game.output("high", w > 5)
    result = hg.solve(game, rng=0)
    assert result.describe(die).iloc[0].to_dict() == pytest.approx(
        {"mean": 3.75, "error": 0, "std": np.std([1, 2, 6, 6]), "5%": 1, "50%": 4, "95%": 6}
    )
    expected = [3, 0, 2, *stats.norm(3, 2).ppf([0.05, 0.5, 0.95])]
    np.testing.assert_allclose(result.describe("w").iloc[0], expected, atol=2e-3)
    assert result.describe("x").loc["x", ["std", "5%"]].tolist() == pytest.approx([0, 1])
    assert 0 < abs(result["high"] - stats.norm.sf(1)) <= result.error(w > 5) < 1e-3
    relations = [die > 2, die >= 2, die == 2, die != 2, die < np.inf, die * 0.1 * 3 > die * 0.3]
    assert [result[relation] for relation in relations] == [0.5, 0.75, 0.25, 0.75, 1, 0]


def test_a_probabilitys_interval_covers_it():
    """Just past 1/2, nearly every net of 2**k points has as many on each side."""
    game, _, _, w = with_inputs()
    chance = 0.5 + 2e-5
    event = w < stats.norm(3, 2).ppf(chance)
    results = [hg.solve(game, rng=seed, threads=1) for seed in range(10)]
    assert sum(abs(r[event] - chance) <= r.error(event) for r in results) >= 9


def test_three_axes_and_no_labels():
    game = hg.Game()
    x = game.leader("x", (["a", "b"], 3, ["c", "d"]))
    aim = np.arange(12.0).reshape(2, 3, 2)
    game.minimize(x, ((x - aim) ** 2).sum())
    result = hg.solve(game, rng=0)
    assert result.to_pandas("x")["b", 1, "c"] == pytest.approx(aim[1, 1, 0])
    assert result.to_pandas(x["b"]).loc[2, "d"] == pytest.approx(aim[1, 2, 1])


def test_the_print_has_labels_outputs_spreads_and_a_whole_day():
    game, _ = study()
    y = game.follower("schedule", pd.RangeIndex(1, 25, name="hour"))
    game.minimize(y, ((y - game.scenarios("need", [40, 72])) ** 2).sum())
    lines = [line.split() for line in str(hg.solve(game, rng=0)).splitlines()]
    for hour in range(1, 25):
        assert [f"schedule[{hour}]", "follower", "56", "0", "40", "72"] in lines
    assert ["sold[Alder]", "leader", "200"] in [line[:3] for line in lines]
    assert ["price[North]", "output", "37.5"] in [line[:3] for line in lines]


@pytest.mark.parametrize(
    "cases",
    [
        {"base": {}, "high": {"tax": 10, "cost": {"Elm": 20}}},
        pd.DataFrame({"tax": [None, 10], "cost[Elm]": [None, 20]}, ["base", "high"]),
        pd.DataFrame({("tax", ""): [0, 10], ("cost", "Elm"): [25, 20]}, ["base", "high"]),
        pl.DataFrame({"case": ["base", "high"], "tax": [0, 10], "cost[Elm]": [None, 20]}),
    ],
)
def test_cases(cases):
    game, _ = study()
    swept = hg.sweep(game, cases=cases, parameters={"cost": {"Cedar": 25}}, rng=0)
    frame = swept.to_frame()
    assert frame.index.tolist() == ["base", "high"]
    assert frame["cost[Elm]"].tolist() == [25, 20]
    np.testing.assert_allclose(frame["sold[Cedar]"], [175, 175])
    # With the tax the South has three Cournot players, whose costs are 24, 34 and 25.
    np.testing.assert_allclose(frame["sold[Birch]"], [650 / 3, 10 * ((90 + 24 + 34 + 25) / 4 - 24)])
    assert swept["high"] is swept[1]
    assert swept["high"]["emissions"] == frame.loc["high", "emissions"]


def test_a_grid_beside_fixed_values_and_a_checkpoint(tmp_path):
    game, _ = study()
    costs = pd.DataFrame([PLANTS.cost, PLANTS.cost + 1]).iloc[:, ::-1]
    for _ in range(2):
        swept = hg.sweep(game, {"cost": costs}, parameters={"tax": 1}, checkpoint=tmp_path / "c")
        assert [case["tax"] for case in swept] == [1, 1]
        np.testing.assert_allclose(swept.to_frame()["sold[Cedar]"], [225, 220])
        assert swept[0].to_pandas("price")["North"] == pytest.approx(37.5)
    for index in ("price", study()[1]):
        with pytest.raises(hg.ModelError, match="to_frame"):
            swept[index]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cases": {"high": {"taxes": 1}}}, "case 'high'.*Did you mean 'tax'"),
        ({"cases": {"high": 50}}, "case 'high'.*dict"),
        ({"cases": {}}, "at least one"),
        ({"cases": pd.DataFrame({"cost[Elk]": [1]})}, r"Did you mean 'cost\[Elm\]'"),
        ({"cases": pd.DataFrame({"tax": [1, 2]}, ["a", "a"])}, "repeats 'a'"),
        ({"cases": {"a": {}}, "grid": {"tax": [1]}}, "not both"),
    ],
)
def test_bad_cases(arguments, message):
    with pytest.raises(hg.ModelError, match=message):
        hg.sweep(study()[0], **arguments)


def test_all_else_works_without_pandas(tmp_path):
    hg.solve(study()[0], rng=0).save(tmp_path / "study")
    script = """
        import sys
        sys.modules["pandas"] = None
        import hiergames as hg

        game = hg.Game()
        x = game.leaders("x", ["Alder", "Birch"])
        game.minimize(x, game.output("loss", (x - game.scenarios("w", [1, 3])) ** 2))
        print(game, hg.solve(game), hg.sweep(game, cases={"base": {}}), hg.load("study"))
    """
    command = [sys.executable, "-c", textwrap.dedent(script)]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert "loss[Birch]" in run.stdout and "profit[Z]" in run.stdout, run.stderr
