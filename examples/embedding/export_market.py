"""Write the market that the C, Fortran and Cython programs here load.

Usage: python export_market.py [FILE]
"""

import sys

import numpy as np
from scipy import stats

import hiergames as hg


def market():
    game = hg.Game()
    level = game.parameter("level", 35.0)
    shock = game.random("shock", stats.norm(0, 1.5))
    x = game.leaders("x", 3, lower=0)
    y = game.followers("y", 2, lower=0, upper=[0.3, 1.0])
    price = level + shock - 7 * (x.sum() + y.sum())
    game.maximize(x, price * x - np.array([10, 20, 40]) * x**2 / 2)
    game.maximize(y, price * y - 25 * y**2)
    return game


if __name__ == "__main__":
    hg.export(market(), sys.argv[1] if len(sys.argv) > 1 else "market.hgame")
