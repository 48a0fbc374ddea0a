"""Two manufacturers sell rival brands through three retailers. The data are invented.

Each manufacturer posts a wholesale price for the season. The retailers then see the strength of
demand and order both brands as Cournot players, each within its own shelf space. The multiplier of
that limit is what one more unit of shelf would be worth to the retailer.
"""

import numpy as np
from scipy import stats

import hiergames as hg

making_cost = np.array([20.0, 12.0])  # a premium brand and a budget one
appeal = np.array([100.0, 80.0])
substitution = np.array([[1.0, 0.6], [0.6, 1.0]])  # fall in each retail price per unit sold
handling = np.array([2.0, 4.0, 7.0])
shelf = np.array([14.0, 18.0, 30.0])
season_law = stats.triang(0.5, loc=0.7, scale=0.6)

game = hg.Game()
season = game.random("season", season_law)
wholesale = game.leaders("wholesale", 2, lower=making_cost)
orders = game.followers("orders", 3, 2, lower=0)  # a row for each retailer

sold = orders.sum(axis=0)
retail = season * appeal - substitution @ sold
retailer_profit = ((retail - wholesale - handling[:, None]) * orders).sum(axis=1)
maker_profit = (wholesale - making_cost) * sold
game.maximize(orders, retailer_profit)
shelf_value = game.constrain(orders, orders.sum(axis=1) <= shelf)
game.maximize(wholesale, maker_profit)

result = hg.solve(game, rng=0)
print(result)

print(f"\nRetail prices {result[retail].round(2)}, units sold {result[sold].round(2)}")
print(f"Manufacturers' profits {result[maker_profit].round(1)}")
full = np.mean(result.sample(shelf_value, 10_000, rng=0) > 1e-9, axis=0)
print("Retailer   Profit   Shelf full   Value of more shelf")
for i, row in enumerate(zip(result[retailer_profit], full, result[shelf_value], strict=True)):
    print("{:8d} {:8.1f} {:12.1%} {:21.3f}".format(i, *row))
