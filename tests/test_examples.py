"""Each example is run as written, and its answer recomputed with NumPy and SciPy from its data."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

EXAMPLES = Path(__file__).parents[1] / "examples"


def run(name):
    return SimpleNamespace(**runpy.run_path(str(EXAMPLES / f"{name}.py")))


def quantiles(law, count):
    """Equally likely values that stand for a one-dimensional law."""
    return law.ppf((np.arange(count) + 0.5) / count)


def bisect(rising, low, high):
    """The roots of an increasing function, entry by entry."""
    for _ in range(50):
        middle = (low + high) / 2
        above = rising(middle) > 0
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return middle


def assert_best_replies(profits, decisions, rtol, lower=0):
    """Row i of `decisions` maximises entry i of `profits`, as Nelder-Mead finds from afar."""
    decisions = np.asarray(decisions)
    tolerance = rtol * np.abs(decisions).max()
    for i, own in enumerate(decisions):

        def loss(deviation, i=i, shape=own.shape):
            moved = decisions.copy()
            moved[i] = np.maximum(deviation.reshape(shape), lower)
            return -profits(moved)[i] + np.maximum(lower - deviation, 0).sum()

        start = 0.7 * own.ravel() + 0.1 * decisions.max()
        options = {"xatol": tolerance / 10, "fatol": np.inf}
        best = optimize.minimize(loss, start, method="Nelder-Mead", options=options)
        assert_allclose(own.ravel(), best.x, atol=tolerance, rtol=0)


def test_every_example_has_a_test():
    assert all(f"test_{script.stem}" in globals() for script in EXAMPLES.glob("*.py"))


def test_cournot():
    e = run("cournot")
    # No follower ever stops, so the price is a fixed share of what the leaders leave of demand.
    share = 1 / (1 + 7 * 10 / 57)
    supply = 1 / (7 * share + e.cost)
    price = 35 * share / (1 + 7 * share * supply.sum())
    assert_allclose(e.result["x"], supply * price, rtol=2e-4)
    assert_allclose(e.result[e.price], price, rtol=2e-4)


def test_power_markets():
    e = run("power_markets")
    normals = stats.qmc.MultivariateNormalQMC(e.demand_law.mean, e.demand_law.cov, seed=0)
    choke = normals.random(2**14).T

    def spot(forward):
        # Within a zone, price(flow) is the least of the Cournot prices of each set of producers.
        cost = (e.fuel - e.slope[e.zone] * forward).reshape(2, 2)
        lines = [(0 * cost[:, :1], 1), (cost.min(axis=1)[:, None], 2), (cost.sum(1)[:, None], 3)]
        north, south = (
            [((choke[z] + total[z]) / n, e.slope[z] / n) for total, n in lines] for z in (0, 1)
        )
        meetings = [[(b - a) / (rise + fall) for b, fall in south] for a, rise in north]
        flow = np.clip(np.min(meetings, axis=1).max(axis=0), -1, 1)
        price = np.array([
            np.min([a + rise * flow for a, rise in north], axis=0),
            np.min([b - fall * flow for b, fall in south], axis=0),
        ])  # fmt: skip
        return price, np.maximum(price[e.zone].T - cost.ravel(), 0) / e.slope[e.zone]

    def profits(forward):
        price, output = spot(forward)
        return ((price[e.zone].T - e.fuel) * output).mean(axis=0)

    assert_best_replies(profits, e.result["forward"], 2e-3)
    assert_allclose(e.result[e.price], spot(e.result["forward"])[0].mean(axis=1), rtol=2e-4)


def test_telecom_capacity():
    e = run("telecom_capacity")
    appetite = quantiles(e.appetite_law, 2000)

    def profits(plans):
        capacity, tariff = plans.T
        order, room = np.argsort(tariff), capacity / e.impatience
        weight, paid = (e.slope * np.cumsum(v[order])[:, None] for v in (room, room * tariff))
        full_price = np.minimum(appetite, ((appetite + paid) / (1 + weight)).min(axis=0))
        traffic = room * np.maximum(full_price[:, None] - tariff, 0).mean(axis=0)
        return tariff * traffic - e.build_cost * capacity - e.site_scarcity * capacity**2 / 2

    assert_best_replies(profits, np.c_[e.result["capacity"], e.result["tariff"]], 1e-3)


def test_emission_cap():
    e = run("emission_cap")
    choke = quantiles(e.demand_law, 200_000)
    rate = 1 / (e.import_slope + e.slope)

    def market(total):
        """Means of the price, of its slope in the choke price, and of imports."""
        weight = e.slope * rate * np.arange(3)[:, None]
        offset = e.slope * rate * np.r_[0, np.cumsum(e.import_cost)][:, None]
        prices = (choke - e.slope * total + offset) / (1 + weight)
        price = prices.min(axis=0)
        imports = rate * np.maximum(price - e.import_cost[:, None], 0).sum(axis=0)
        return price.mean(), (1 / (1 + weight))[prices.argmin(axis=0)].mean(), imports.mean()

    def equilibrium(cap):
        def plans(total):
            price, response, imports = market(total)
            free, cut = np.array([price - e.unit_cost, e.intensity]) / (e.slope * response)
            permit = (e.intensity @ free - cap) / (e.intensity @ cut + (1 / e.abatement_cost).sum())
            return free - permit * cut, permit, imports

        return plans(optimize.brentq(lambda t: plans(t)[0].sum() - t, 10, 100, xtol=1e-6))

    output, permit, _ = equilibrium(70)
    assert_allclose(e.result["output"], output, rtol=5e-4)
    assert_allclose(e.result["abated"], permit / e.abatement_cost, rtol=5e-4)
    assert_allclose(e.result[e.permit_price], permit, rtol=5e-4)
    leakage = e.import_intensity * (equilibrium(69)[2] - equilibrium(71)[2]) / 2
    assert_allclose(e.leakage, leakage, rtol=1e-2)


def test_supply_chain():
    e = run("supply_chain")
    season = quantiles(e.season_law, 300)[:, None, None]

    def orders(wholesale):
        """Projected gradient steps on the retailers' conditions."""
        margin = season * e.appeal - wholesale - e.handling[:, None]
        y = np.zeros_like(margin)
        for _ in range(120):
            y = y + 0.28 * (margin - (y + y.sum(axis=1, keepdims=True)) @ e.substitution)
            first, second = y[..., 0] - e.shelf, y[..., 1] - e.shelf
            excess = np.maximum((first + y[..., 1]) / 2, np.maximum(first, second)).clip(0)
            y = np.maximum(y - excess[..., None], 0)
        return y.mean(axis=0)

    def profits(wholesale):
        return (wholesale - e.making_cost) * orders(wholesale).sum(axis=0)

    assert_best_replies(profits, e.result["wholesale"], 1e-3)
    assert_allclose(e.result["orders"], orders(e.result["wholesale"]), rtol=1e-3)


def test_generation_expansion():
    pytest.importorskip("pandas")
    e = run("generation_expansion")
    load, wind = e.year["load"].to_numpy(), e.year["wind"].to_numpy()

    def prices(built):
        windmills, turbines = built.sum(axis=0)
        price, rest = e.slope * load, load
        for fuel, capacity in zip(
            e.fuel[[0, 2, 1]], (windmills * wind, e.coal, 0.95 * turbines), strict=True
        ):
            rest = rest - capacity
            price = np.minimum(price, np.maximum(fuel, e.slope * rest))
        return price

    def profits(built):
        rent = np.maximum(prices(built) - e.fuel[:2, None], 0)
        return (built * ([(wind * rent[0]).mean(), 0.95 * rent[1].mean()] - e.capital)).sum(axis=1)

    # Each hour adds small kinks, so profits have many local maxima of nearly one height.
    assert_best_replies(profits, e.result["built"], 2e-3)
    assert_allclose(e.result[e.price], prices(e.result["built"]).mean(), rtol=1e-6)


def test_gas_market():
    e = run("gas_market")

    def profit_by_scenario(contract):
        def price(total):
            return 25 * (e.oil_prices[:, None] / 60) ** 0.6 * (total / 350) ** (-1 / e.elasticity)

        def surplus(total):
            p = price(total)

            def marginal_loss(y):
                marginal_cost = e.base - e.steepness * np.log(1 - y / e.capacity)
                return marginal_cost - p * (1 - y / (e.elasticity * total))

            supply = bisect(marginal_loss, 0.0, 0.999 * e.capacity)
            return total - contract - supply.sum(axis=1, keepdims=True)

        total = bisect(surplus, np.ones((4, 1)), 1000.0)
        return (price(total).ravel() - e.export_cost) * contract

    # The worst fifth is exactly the scenario of the cheapest oil.
    for attitude, weights in {
        "Neutral": e.chances,
        "Averse": e.chances / 2 + [0.5, 0, 0, 0],
    }.items():
        best = optimize.minimize_scalar(
            lambda x, weights=weights: -weights @ profit_by_scenario(x), bounds=(0, 300)
        )
        assert_allclose(e.results[attitude]["contract"], best.x, rtol=2e-4)


def test_traffic():
    e = run("traffic")
    crowding = 0.15 * e.condition_law.expect(lambda c: c**-4) / e.design_capacity**4

    def beckmann(cars):
        flow = e.uses @ cars
        return e.free_time @ (flow + crowding * flow**5 / 5)

    demand = optimize.LinearConstraint(e.starts, e.trips, e.trips)
    cars = optimize.minimize(
        beckmann, np.ones(5), method="SLSQP", bounds=[(0, None)] * 5, constraints=demand, tol=1e-12
    ).x
    minutes = e.free_time * (1 + crowding * (e.uses @ cars) ** 4) @ e.uses
    assert_allclose(e.result["cars"], cars, atol=1e-3)
    assert_allclose(e.result[e.trip_cost], [minutes[:3].min(), minutes[3:].min()], rtol=5e-4)


def test_private_firms():
    e = run("private_firms")
    cost, capacity = np.array(list(e.PRIVATE.values())).T
    demand = quantiles(stats.uniform(40, 40), 2000)

    def profits(outputs):
        left = demand - outputs.sum()
        price = np.mean(left - np.maximum(left - 20, 0) / 2)
        return (price - cost) * np.minimum(outputs, capacity) - np.maximum(outputs - capacity, 0)

    assert e.result.success
    assert_best_replies(profits, [e.result[name] for name in e.NAMES], rtol=2e-3)


CASE = """function mpc = invented
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
10 3 0 0 0 0 1 1 0 230 1 1.1 0.9;
20 1 90 0 2 0 1 1 0 230 1 1.1 0.9;
30 1 160 0 0 0 1 1 0 230 1 1.1 0.9;
45 1 70 0 0 0 1 1 0 230 1 1.1 0.9;
];
mpc.gen = [
10 0 0 0 0 1 100 1 250 0;
30 0 0 0 0 1 100 1 300 0;
45 0 0 0 0 1 100 1 280 0;
20 0 0 0 0 1 100 0 900 0;
];
mpc.gencost = [
2 0 0 3 0.04 15 0;
2 0 0 3 0.02 20 0;
2 0 0 3 0.08 25 0;
2 0 0 3 0 1 0;
];
mpc.branch = [
10 20 0 0.1 0 90 0 0 0 0 1 -30 30;
20 30 0 0.2 0 0 0 0 0.95 0 1 -30 30;
30 45 0 0.1 0 200 0 0 0 2 1 -30 30;
45 10 0 0.3 0 120 0 0 0 0 1 -30 30;
10 30 0 0.1 0 500 0 0 0 0 0 -30 30;
];
"""


# matpowercaseframes calls pandas in a way that is going out of use.
@pytest.mark.filterwarnings("ignore:The inplace keyword")
def test_grid_prices(tmp_path, monkeypatch):
    """The case has a tap, a phase shift, a shunt, no limit on a line, and parts out of service."""
    (tmp_path / "invented.m").write_text(CASE)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    monkeypatch.setattr("sys.argv", ["", str(tmp_path / "invented.m"), str(tmp_path / "p.png")])
    e = run("grid_prices")
    e.plt.close(e.figure)
    ends = np.eye(4) - np.roll(np.eye(4), 1, axis=1)
    by_angle = (100 / np.array([0.1, 0.2 * 0.95, 0.1, 0.3]))[:, None] * ends
    shift, limit = np.array([0, 0, 1000 * np.radians(2), 0]), np.array([90, np.inf, 200, 120])
    factors = by_angle @ np.linalg.pinv(ends.T @ by_angle)

    def least_cost(sold, level):
        """The two rivals' outputs sum to what is left, so the cost is a parabola on an interval."""
        load = level[:, None] * [0, 90, 160, 70] + [0, 2, -sold, 0]
        left = load.sum(axis=1)
        flow = (left[:, None] * [0, 0, 0, 1] - load + shift @ ends) @ factors.T - shift
        reach = (np.array([-limit, limit])[:, None] - flow) / (factors[:, 0] - factors[:, 3])
        low = np.maximum(reach.min(axis=0).max(axis=1), np.maximum(0, left - 280))
        high = np.minimum(reach.max(axis=0).min(axis=1), np.minimum(250, left))
        assert (low <= high).all()
        first = np.clip((10 + 0.16 * left) / 0.24, low, high)
        return np.mean((15 + 0.04 * first) * first + (25 + 0.08 * (left - first)) * (left - first))

    def profit(sold, level=quantiles(stats.uniform(0.7, 0.4), 20_000)):  # noqa: B008
        price = (least_cost(sold - 1e-3, level) - least_cost(sold + 1e-3, level)) / 2e-3
        return (price - 20 - 0.02 * sold) * sold

    best = max(map(profit, np.linspace(20, 200, 91)))
    assert profit(float(e.result["sold"])) > (1 - 1e-3) * best
    assert (tmp_path / "p.png").stat().st_size > 1000


def test_price_spikes():
    ran = run("price_spikes")
    assert ran.result.success and ran.result.check == "all"
    assert max(ran.gains) < 1e-6
