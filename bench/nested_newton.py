"""The entry game by nested implicit Newton, in Optimistix and in CasADi. No use of hiergames.

An inner Newton method clears the market in each scenario, the library differentiates through it,
and an outer Newton method solves the leaders' conditions. Both peers get help that hiergames does
not: those conditions are reduced by hand to one equation in the leaders' total. With
`by_price`, the followers' conditions are also reduced to one equation, in the price.

Each function compiles, and returns a map from draws of demand to the leaders' outputs.
"""

from __future__ import annotations

import contextlib
import shutil
import tempfile
from collections.abc import Callable

import numpy as np
from yardsticks import EntryGame, Vector

Solver = Callable[[Vector], Vector]


def optimistix_solver(game: EntryGame, rtol: float, by_price: bool) -> Solver:
    import jax
    import jax.numpy as jnp
    import optimistix as optx

    jax.config.update("jax_enable_x64", True)
    inner, outer = optx.Newton(rtol=1e-9, atol=1e-9), optx.Newton(rtol=rtol, atol=rtol)

    def supply(price):
        return game.supply_slope * jnp.maximum(0, price - game.entry_cost)

    def price_gap(price, rest):
        return price - rest + game.slope * supply(price).sum()

    def output_gap(y, rest):
        return y - supply(rest - game.slope * y.sum())

    def price(rest):
        if by_price:
            return optx.root_find(price_gap, inner, rest, rest, throw=False).value
        start = jnp.zeros(game.entry_cost.size)
        y = optx.root_find(output_gap, inner, start, rest, throw=False).value
        return rest - game.slope * y.sum()

    def replies(total, demand):
        rest = demand - game.slope * total
        # Batches stay in cache. Large batched factorisations also hung JAX on two cores.
        prices, responses = jax.lax.map(
            lambda rest: jax.jvp(price, (rest,), (1.0,)), rest, batch_size=1024 if by_price else 64
        )
        return prices.mean() / (game.slope * responses.mean() + game.leader_cost)

    def total_gap(total, demand):
        x = replies(total, demand)
        return x.sum() - total, x

    @jax.jit
    def solve(demand):
        return optx.root_find(total_gap, outer, jnp.zeros(()), demand, has_aux=True).aux

    return lambda demand: np.asarray(solve(demand))


def casadi_solver(game: EntryGame, rtol: float, by_price: bool, samples: int) -> Solver:
    """Turned into C and compiled, if there is a compiler."""
    import casadi as ca

    def supply(price):
        return ca.DM(game.supply_slope) * ca.fmax(0, price - ca.DM(game.entry_cost))

    unknown, rest = ca.SX.sym("unknown", 1 if by_price else game.entry_cost.size), ca.SX.sym("rest")
    if by_price:
        gap = unknown - rest + game.slope * ca.sum1(supply(unknown))
    else:
        gap = unknown - supply(rest - game.slope * ca.sum1(unknown))
    gap = ca.Function("gap", [unknown, rest], [gap])
    inner = ca.rootfinder("inner", "fast_newton", gap, {"abstol": 1e-9})

    rest = ca.MX.sym("rest")
    price = inner(rest, rest) if by_price else rest - game.slope * ca.sum1(inner(0, rest))
    clear = ca.Function("clear", [rest], [price, ca.jtimes(price, rest, 1)])
    clear_all = clear.map("clear_all", "serial", samples, [], [0, 1])

    total, demand = ca.MX.sym("total"), ca.MX.sym("demand", 1, samples)
    prices, responses = clear_all(demand - game.slope * total)
    x = prices / (game.slope * responses + samples * ca.DM(game.leader_cost))
    gap = ca.sum1(x) - total
    outputs = [total - gap / ca.jtimes(gap, total, 1), x]
    compiling = {
        "jit": True,
        "jit_cleanup": False,
        "jit_options": {"flags": "-O3", "cleanup": False},
    }
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        options = compiling if shutil.which("gcc") else {}
        newton_step = ca.Function("newton_step", [total, demand], outputs, options)

    # An outer `rootfinder` is slow to set up over so many draws; a buffer saves copying them.
    def solve(demand: Vector) -> Vector:
        total, following, x = np.zeros(1), np.zeros(1), np.zeros(game.leader_cost.size)
        buffer, step = newton_step.buffer()
        for k, (given, wanted) in enumerate([(total, following), (demand, x)]):
            buffer.set_arg(k, memoryview(given))
            buffer.set_res(k, memoryview(wanted))
        for _ in range(50):
            step()
            if abs(following - total) <= rtol * abs(total):
                return x
            total[:] = following
        raise RuntimeError("CasADi's outer Newton method did not converge.")

    return solve
