"""Two manufacturers sell rival brands through three retailers. The data are invented.

Each manufacturer posts a wholesale price for the season. The retailers then see the strength of
demand and order both brands as Cournot players, each within its own shelf space. The multiplier of
that limit is what one more unit of shelf would be worth to the retailer.
"""

import numpy as np
from scipy import stats

import hiergames as hg

brands, retailers = ["premium", "budget"], ["Corner", "High street", "Mall"]
making_cost = np.array([20.0, 12.0])
appeal = np.array([100.0, 80.0])
substitution = np.array([[1.0, 0.6], [0.6, 1.0]])  # fall in each retail price per unit sold
handling = np.array([2.0, 4.0, 7.0])
shelf = np.array([14.0, 18.0, 30.0])
season_law = stats.triang(0.5, loc=0.7, scale=0.6)

game = hg.Game()
season = game.random("season", season_law)
wholesale = game.leaders("wholesale", brands, lower=making_cost)
orders = game.followers("orders", retailers, brands, lower=0)

sold = orders.sum(axis=0)
markup = game.output("markup", season * appeal - substitution @ sold - wholesale)
retailer_profit = ((markup - handling[:, None]) * orders).sum(axis=1)
game.maximize(orders, game.output("retailer's profit", retailer_profit))
shelf_value = game.constrain(orders, orders.sum(axis=1) <= shelf, name="value of more shelf")
game.maximize(wholesale, game.output("maker's profit", (wholesale - making_cost) * sold))
game.output("shelf is full", shelf_value > 1e-9)

result = hg.solve(game, rng=0)
print(result)
