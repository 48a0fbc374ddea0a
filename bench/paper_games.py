"""The paper's two games and settings, with residuals that are computed exactly."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from games import paper_cournot
from scipy import stats
from scipy.optimize import brentq
from yardsticks import EntryGame, KinkGame, Vector

import hiergames as hg

PROX, PROX_WEIGHT, RADIUS, MEAN_A = 0.1, 1.0, 0.1, 35.0
# The paper's step of 0.01 is unstable on most instances.
STABLE_STEP = 0.005
# Every run spends its budget and claims nothing.
PLAIN = {"rtol": None, "check": False, "threads": 1}


@dataclass(frozen=True)
class Cournot:
    """With a `cap`, each leader must respect E[x - cap + noise] <= 0."""

    leaders: int = 13
    step: float | None = 0.1  # None leaves every setting to the method.
    demand: tuple[float, float] = (33, 37)
    cap: float | None = None


@dataclass(frozen=True)
class Bilevel:
    leaders: int = 13
    step: float = STABLE_STEP
    a: tuple[float, float] = (33, 37)
    radius: float = RADIUS
    has_kink: bool = True


def cournot_residual(market: EntryGame, x: Vector, cap: float | None, prices: Vector) -> float:
    """The norm of the Yosida approximation, whose resolvent comes down to one scalar equation."""

    def outputs(total: float) -> Vector:
        price, response = market.moments(total)
        push, stiffness = x / PROX + price, market.slope * response + market.leader_cost + 1 / PROX
        z = push / stiffness
        if cap is not None:
            z = np.minimum(z, (push - prices + PROX * cap) / (stiffness + PROX))
        return np.maximum(z, 0)

    top = x.sum() + market.high / market.slope
    z = outputs(brentq(lambda total: outputs(total).sum() - total, 0, top, xtol=1e-14))
    moved = prices if cap is None else np.maximum(prices + PROX * (z - cap), 0)
    return float(np.linalg.norm(np.r_[x - z, prices - moved]) / PROX)


@cache
def cournot_game(
    leaders: int, low: float, high: float, cap: float | None
) -> tuple[hg.Game, hg.Expression | None]:
    """Also the multipliers. Costs are parameters, so that all instances share one compilation."""
    game, market = hg.Game(), paper_cournot(np.ones(leaders), low, high)
    demand = game.random("demand", stats.uniform(low, high - low))
    x, y = game.leaders("x", leaders, lower=0), game.followers("y", 10, lower=0)
    price = demand - market.slope * (x.sum() + y.sum())
    game.maximize(x, price * x - game.parameter("cost", market.leader_cost) * x**2 / 2)
    game.maximize(y, price * y - market.follower_cost * y**2 / 2)
    if cap is None:
        return game, None
    noise = game.random("noise", stats.uniform(-1, 2), size=leaders)
    return game, game.constrain(x, hg.expect(x - cap + noise) <= 0)


def run_cournot(
    case: Cournot, method: hg.SG | hg.VRSPP, seed: int, samples: int
) -> tuple[EntryGame, hg.Result, float]:
    """The instance that `seed` draws, the run on it, and its final residual."""
    rng = np.random.default_rng(seed)
    market = paper_cournot(rng.uniform(0, 100, case.leaders), *case.demand)
    game, multipliers = cournot_game(case.leaders, *case.demand, case.cap)
    options = {"start": {"x": rng.uniform(0, 1, case.leaders)}, "max_samples": samples, **PLAIN}
    result = hg.solve(game, method, parameters={"cost": market.leader_cost}, rng=rng, **options)
    prices = np.zeros(case.leaders) if multipliers is None else result[multipliers]
    return market, result, cournot_residual(market, result["x"], case.cap, prices)


def paper_vrspp(step: float | None) -> hg.VRSPP:
    return hg.VRSPP(prox=PROX, step=step, inner_steps=lambda k: 1.1 ** (k + 1))


def inner_steps(k: Vector) -> Vector:
    return np.maximum(np.ceil(1.5 * np.log(k)), 1)


def batch(t: Vector) -> Vector:
    return np.ceil(1.5 ** (t + 1))


def paper_arspbr(step: float | None, radius: float, relaxed: bool) -> hg.ARSPBR:
    return hg.ARSPBR(
        prox_weight=PROX_WEIGHT,
        radius=radius,
        step=step,
        relaxation=(lambda k: k**-0.51) if relaxed else 1.0,
        inner_steps=inner_steps,
        batch=batch,
    )


def evaluations(updates: int) -> int:
    """Of a cost, in that many updates under the paper's schedules with two points a draw."""
    steps = inner_steps(np.arange(1, updates + 1)).astype(int)
    return int(2 * np.cumsum(batch(np.arange(1, steps.max() + 1)))[steps - 1].sum())


def bilevel_data(case: Bilevel, seed: int) -> KinkGame:
    data = KinkGame.draw(case.leaders, seed)
    return data if case.has_kink else KinkGame(data.d, 0 * data.b + 3, 0 * data.floor + 1)


@cache
def bilevel_game(leaders: int, low: float, high: float) -> hg.Game:
    game = hg.Game()
    d, b, floor = (game.parameter(name, np.ones(leaders)) for name in ("d", "b", "floor"))
    a = game.random("a", stats.uniform(low, high - low), size=leaders)
    x = game.leaders("x", leaders)
    y = game.followers("y", leaders, lower=floor * x)
    game.minimize(x, d * x**2 / 2 + 3 * x * x.sum() + a * y)
    game.minimize(y, 3 * y**2 / 2 - b * x * y)
    return game


def solve_bilevel(
    data: KinkGame, method: hg.ARSPBR, a: tuple[float, float] = (33, 37), **options: object
) -> hg.Result:
    game = bilevel_game(data.d.size, *a)
    return hg.solve(game, method, parameters=vars(data), **PLAIN, **options)


def _root(data: KinkGame, stiffness: Vector, offset: Vector, radius: float) -> Vector:
    """The v with stiffness v + offset + E[a] y'(v) = 0, where y is averaged over v +- radius."""
    left, right = MEAN_A * np.sort([data.b / 3, data.floor], axis=0)
    on_ramp = -(offset + (left + right) / 2) * radius
    on_ramp /= stiffness * radius + (right - left) / 2 + 1e-300
    return np.clip(on_ramp, -(offset + right) / stiffness, -(offset + left) / stiffness)


def best_response(data: KinkGame, x: Vector, radius: float) -> Vector:
    """Each leader's proximal best response; that of the true game if `radius` is zero."""
    return _root(data, data.d + 6 + PROX_WEIGHT, 3 * (x.sum() - x) - PROX_WEIGHT * x, radius)


def bilevel_residual(data: KinkGame, x: Vector, radius: float) -> float:
    return float(np.abs(x - best_response(data, x, radius)).mean())


def smoothed_equilibrium(data: KinkGame, radius: float) -> Vector:
    def replies(total: float) -> Vector:
        return _root(data, data.d + 3, np.full_like(data.d, 3 * total), radius)

    return replies(brentq(lambda total: replies(total).sum() - total, -100, 100, xtol=1e-14))


def run_bilevel(
    case: Bilevel, relaxed: bool, seed: int, updates: int
) -> tuple[KinkGame, hg.Result]:
    data, rng = bilevel_data(case, seed), np.random.default_rng([seed, 1])
    method, start = paper_arspbr(case.step, case.radius, relaxed), rng.uniform(0, 1, case.leaders)
    options = {"start": {"x": start}, "rng": rng, "max_samples": evaluations(updates)}
    return data, solve_bilevel(data, method, case.a, **options)
