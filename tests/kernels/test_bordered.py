"""Followers solved side by side, against their optimality conditions and against differences."""

import numpy as np
import pytest
from c_library import OK
from embedding import Loaded, build, run
from scipy import stats

import hiergames as hg
from hiergames._kernels.machine import lane_counts
from hiergames._runtime.session import open_session

POINT = np.array([0.7, 1.1])


class Market:
    """`conditions` pairs each unknown and its bounds with its map, as the user would derive it."""

    def __init__(self, followers, *shape, upper=np.inf, lower=0.0):
        rng = np.random.default_rng(followers)
        self.game = hg.Game()
        self.x = self.game.leaders("x", 2, lower=0)
        self.level = self.game.random("level", stats.uniform(20, 25), size=shape or None)
        self.cost = rng.uniform(1, 20, (followers, *shape))
        self.curvature = rng.uniform(2, 9, self.cost.shape)
        self.lower, self.upper = lower, upper(self) if callable(upper) else upper
        bounds = {"lower": lower, **({} if self.upper is np.inf else {"upper": self.upper})}
        self.y = self.game.followers("y", followers, *shape, **bounds)
        self.total = self.x.sum() + self.y.sum(axis=0)
        self.limits = []

    def limit(self, slack, *, shared=None, exact=False):
        relation = slack == 0 if exact else -slack <= 0
        multiplier = self.game.constrain(self.y, relation, shared=shared)
        self.limits.append((multiplier, -np.inf if exact else 0.0, np.inf, slack))
        return multiplier

    def close(self, field, rent, price):
        self.game.vi(self.y, field)
        self.profit = (price + 0 * self.level).sum() * self.x - self.x**2
        self.game.maximize(self.x, self.profit)
        self.conditions = [(self.y, self.lower, self.upper, field + rent), *self.limits]
        return self

    def linear(self, rent=0.0, slope=2.0, extra=0.0):
        price = self.level - slope * self.total
        return self.close(
            self.cost + extra + (self.curvature + slope) * self.y - price, rent, price
        )


def random_slope(n):
    m = Market(n, upper=0.8)
    return m.linear(slope=m.game.random("slope", stats.uniform(1, 2)))


def staircase(n):
    """Nearly flat costs up to small capacities, on which plain Newton steps circle."""
    m = Market(n, upper=8 / n)
    price = m.level - 2 * m.total
    noise = m.game.random("fuel", stats.uniform(0, 1), size=n)
    return m.close(m.cost + noise + 0.1 * m.y - price, 0.0, price)


def shared_cap(n):
    m = Market(n)
    return m.linear(m.limit(4 - m.y.sum(), shared=True))


def two_caps_and_a_tax(n):
    m = Market(n, lower=0.05)
    weight = np.linspace(0.5, 2, n)
    rent = m.limit(5 - m.y.sum(), shared=True) + weight * m.limit(6 - weight @ m.y, shared=True)
    return m.linear(rent, extra=weight * m.x[0])


def balance(n):
    m = Market(n, upper=lambda m: m.x[1] * np.full(n, 9 / n))
    return m.linear(m.limit(m.level / 6 - m.y.sum(), shared=True, exact=True))


def regions(n):
    m = Market(n, 3)
    return m.linear(m.limit(np.linspace(1, 4, n) - m.y.sum(axis=1))[:, None])


def regions_with_moved_capacity(n):
    m = Market(n, 2)
    return m.linear(m.limit(m.x[0] + np.linspace(0, 2, n) - m.y.sum(axis=1))[:, None])


def one_adjoint(n):
    """Each of one leader's many decisions reaches the followers apart, so it takes an adjoint."""
    m = Market(n, 2, upper=1.5)
    toll = m.game.leader("toll", (n, 2), lower=0)
    m.game.maximize(toll, (toll * m.y).sum() + (m.y**2).sum() - (toll**2).sum())
    m.tolls = toll, (toll * m.y).sum() + (m.y**2).sum() - (toll**2).sum()
    rent = (
        m.limit(2 - m.y.sum(axis=1))[:, None]
        + m.limit(0.5 * n - m.y[:, 0].sum(), shared=True) * np.eye(2)[0]
    )
    return m.linear(rent, extra=toll)


def isoelastic(n):
    m = Market(n)
    price = 2 * m.level * m.total**-0.6
    return m.close(m.cost + m.curvature * m.y - price * (1 - 0.6 * m.y / m.total), 0.0, price)


def power_costs_under_a_cap(n):
    m = Market(n)
    return m.linear(m.limit(3 - m.y.sum(), shared=True), extra=m.curvature * m.y**1.3)


def logarithmic(n):
    """The map is undefined on the bound."""
    m = Market(n)
    return m.linear(extra=4 * np.log(m.y))


def exponential_regions(n):
    m = Market(n, 2)
    price = m.level * np.exp(-0.1 * m.total)
    rent = m.limit(2 - (m.y**2).sum(axis=1))[:, None] * 2 * m.y
    return m.close(m.cost + m.curvature * m.y - price, rent, price)


def congested(n):
    """All at their capacities, the followers would stand on a pole."""
    m = Market(n, upper=3 / n)
    return m.linear(extra=1 / (3 - m.y.sum()) + 0 * m.y)


KINDS = [
    *(random_slope, staircase, shared_cap, two_caps_and_a_tax, balance, regions),
    *(regions_with_moved_capacity, one_adjoint, isoelastic, power_costs_under_a_cap, logarithmic),
    *(exponential_regions, congested),
]


class Sampler:
    def __init__(self, game):
        self.session = open_session(game, threads=1)
        self.problem = self.session.problem
        self.point = np.hstack([POINT, np.linspace(0.5, 2, self.problem.size - 2)])

    def program(self, expression):
        return self.problem.compile_samples(self.problem.solved(expression._nodes.ravel().tolist()))

    def draws(self, compiled, shift=0.0, count=300):
        return self.session.draws(compiled, self.point + shift, 7, count)

    def share_left(self, compiled):
        counts = lane_counts(self.session.runner(compiled))
        return counts["left"] / counts["lanes"]


@pytest.mark.parametrize("followers", [3, 7, 24])
@pytest.mark.parametrize("kind", KINDS)
def test_every_sample_meets_its_conditions(kind, followers):
    market = kind(followers)
    sampler, columns = Sampler(market.game), []
    for k in range(4):
        for part in market.conditions:
            value = np.clip(part[k], -1e30, 1e30) if isinstance(part[k], float) else part[k]
            columns.append((0 * part[0] + value).ravel())
    compiled = sampler.program(np.hstack(columns))
    z, lower, upper, field = np.split(sampler.draws(compiled), 4, axis=1)
    assert (lower <= z).all()
    assert (z <= upper).all()
    np.testing.assert_allclose(z, np.clip(z - field, lower, upper), rtol=0, atol=1e-9)
    if followers > 3 and kind is not congested:
        assert sampler.share_left(compiled) < 0.05


@pytest.mark.parametrize("count", [300, 3])
@pytest.mark.parametrize("kind", KINDS)
def test_derivatives_match_differences_in_lanes_and_alone(kind, count):
    market = kind(7)
    sampler = Sampler(market.game)
    field = sampler.draws(sampler.problem.compile_samples(sampler.problem.field_nodes()), 0, count)
    size, step = sampler.problem.size, 1e-5
    profits = np.hstack([market.profit, *getattr(market, "tolls", ())[1:]])
    compiled = sampler.program(profits)
    for entry in range(size):
        down, here, up = (
            sampler.draws(compiled, k * step * np.eye(size)[entry], count)[:, min(entry, 2)]
            for k in (-1, 0, 1)
        )
        is_smooth = abs(up - 2 * here + down) < 1e-8
        assert is_smooth.mean() > 0.9
        slope = (down - up) / (2 * step)
        np.testing.assert_allclose(field[is_smooth, entry], slope[is_smooth], rtol=0, atol=1e-3)
        assert np.median(abs(field[:, entry] - slope)) < 1e-7


@pytest.mark.parametrize("kind", [shared_cap, regions, two_caps_and_a_tax, isoelastic])
def test_means_are_those_of_the_samples(kind):
    sampler = Sampler(kind(7).game)
    problem, out = sampler.problem, np.empty((1, 1, 2))
    samples = sampler.draws(problem.compile_samples(problem.field_nodes()), count=261)
    runner = sampler.session.runner(problem.field("drawn"))
    assert runner.means(POINT[None], np.array([7], np.uint64), False, 261, out)[0] == OK
    np.testing.assert_allclose(out[0, 0], samples.mean(axis=0), rtol=1e-10)


@pytest.mark.parametrize(
    "kind", [staircase, regions, one_adjoint, exponential_regions, logarithmic]
)
def test_bits_do_not_depend_on_width_threads_or_earlier_calls(kind, monkeypatch):
    answers = set()
    for level, threads in (("portable", 1), ("avx2", 2), ("best", 3)):
        monkeypatch.setenv("HIERGAMES_SIMD", level)
        market = kind(7)
        tolls = {"toll": np.ones((7, 2))} if kind is one_adjoint else {}
        for x in (threads * POINT, POINT):
            found = hg.pseudo_gradient(
                market.game, {"x": x, **tolls}, samples=5000, rng=1, threads=threads
            )
        answers.add(found["x"].tobytes())
    assert len(answers) == 1


@pytest.mark.parametrize(("money", "quantity"), [(1e-5, 1e4), (1e5, 1e-4)])
def test_units_change_neither_the_answer_nor_who_solves_it(money, quantity):
    """Between its plants' capacities, a firm's own limit has no slope to go by."""
    found = []
    for per_money, per_unit in ((1, 1), (money, quantity)):
        rng, game = np.random.default_rng(0), hg.Game()
        level = game.random("level", stats.lognorm(0.7, scale=25), size=2)
        x = game.leaders("x", 2, lower=0)
        y = game.followers("y", 6, 2, lower=0, upper=per_unit * rng.uniform(0.2, 2, (6, 2)))
        sold = y / per_unit
        margin = level - 2 * (x.sum() + sold.sum(axis=0)) - rng.uniform(1, 18, (6, 2))
        game.maximize(y, per_money * (margin * sold - 0.1 * sold**2).sum(axis=1))
        game.constrain(y, y.sum(axis=1) <= per_unit * rng.uniform(0.3, 3, 6))
        game.maximize(x, margin.sum() * x)
        sampler = Sampler(game)
        compiled = sampler.program(sold)
        found.append(sampler.draws(compiled))
        assert sampler.share_left(compiled) < 0.02
    np.testing.assert_allclose(*found, rtol=0, atol=1e-10)


def test_a_lane_without_a_solution_is_an_error_that_names_the_followers():
    market = Market(7, upper=1.0)
    market.linear(-market.limit(market.y.sum() - market.level / 6, shared=True))
    with pytest.raises(hg.SolveError, match=r"y\[0\]"):
        hg.pseudo_gradient(market.game, {"x": POINT}, samples=500, rng=0)


@pytest.mark.parametrize("kind", [random_slope, regions, two_caps_and_a_tax, isoelastic])
def test_exported_game_gives_the_same_gradient(kind, tmp_path):
    game = kind(7).game
    hg.export(game, tmp_path / "game")
    status, found = Loaded(tmp_path / "game").pseudo_gradient(POINT, 20_000)
    expected = hg.pseudo_gradient(game, {"x": POINT}, samples=20_000, rng=0)["x"]
    assert status == OK
    np.testing.assert_allclose(found, expected, rtol=0.03)


@pytest.mark.parametrize("kind", [regions_with_moved_capacity, power_costs_under_a_cap, shared_cap])
def test_fuzzed_file_is_harmless(kind, tmp_path, request):
    fuzz = build(tmp_path, "cc", "-O1", request.config.rootpath / "tests/library/fuzz.c")
    hg.export(kind(5).game, tmp_path / "game")
    assert min(map(int, run(fuzz, tmp_path / "game", 0, 100).split())) > 5
