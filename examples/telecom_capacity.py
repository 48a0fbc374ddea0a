"""Network operators choose capacity and tariff before demand is known. The data are invented.

A user pays an operator's tariff and suffers a delay worth `traffic / capacity` times `impatience`.
Users go where that full price is least, so it is the same on every network in use, and equal to the
last user's willingness to pay: appetite - slope * total traffic, with a lognormal appetite.
No one chooses the traffic, so it is stated with `vi` and not with an objective.
"""

import numpy as np
from scipy import stats

import hiergames as hg

build_cost = np.array([2.0, 2.5, 3.0])  # of the first unit; good sites run out, so it rises
site_scarcity, slope, impatience = 0.2, 1.0, 10.0
appetite_law = stats.lognorm(0.25, scale=50)

game = hg.Game()
appetite = game.random("appetite", appetite_law)
capacity = game.leaders("capacity", 3, lower=1)  # the licence demands at least this
tariff = game.leaders("tariff", 3, lower=0)
traffic = game.followers("traffic", 3, lower=0)

delay = impatience * traffic / capacity
game.vi(traffic, tariff + delay - (appetite - slope * traffic.sum()))
profit = tariff * traffic - build_cost * capacity - site_scarcity * capacity**2 / 2
game.maximize([capacity, tariff], profit)

result = hg.solve(game, rng=0)
print(result)

share = result[traffic] / result[traffic.sum()]
busy_delay = np.quantile(result.sample(delay, 10_000, rng=0), 0.95, axis=0)
print("\nOperator   Share   Profit   Mean delay cost   95th percentile")
for i, row in enumerate(zip(share, result[profit], result[delay], busy_delay, strict=True)):
    print("{:8d} {:7.1%} {:8.2f} {:17.2f} {:17.2f}".format(i, *row))
