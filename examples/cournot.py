"""Hierarchical Cournot competition: the market of Cui and Shanbhag, arXiv:2104.07860.

Thirteen leaders commit to outputs x before demand is known. Ten followers then see x and demand,
and choose outputs y in a Cournot game of their own. Everyone is paid

    price = demand - 7 (sum x + sum y),    demand uniform on [33, 37].

Leader i pays cost[i] x_i^2 / 2 and each follower 50 y_j^2 / 2. The paper draws the leaders' costs
at random; here they are evenly spaced.
"""

import numpy as np
from scipy import stats

import hiergames as hg

cost = np.linspace(5, 100, 13)

game = hg.Game()
demand = game.random("demand", stats.uniform(33, 4))
x = game.leaders("x", 13, lower=0)
y = game.followers("y", 10, lower=0)
price = game.output("price", demand - 7 * (x.sum() + y.sum()))
game.maximize(x, game.output("profit", price * x - cost * x**2 / 2))
game.maximize(y, price * y - 25 * y**2)
game.output("leaders' share", x.sum() / (x.sum() + y.sum()))

result = hg.solve(game, rng=0)
print(result)
