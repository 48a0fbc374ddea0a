"""Network operators choose capacity and tariff before demand is known. The data are invented.

A user pays an operator's tariff and suffers a delay worth `traffic / capacity` times `impatience`.
Users go where that full price is least, so it is the same on every network in use, and equal to the
last user's willingness to pay: appetite - slope * total traffic, with a lognormal appetite.
No one chooses the traffic, so it is stated with `vi` and not with an objective.
"""

import numpy as np
from scipy import stats

import hiergames as hg

operators = ["Red", "Green", "Blue"]
build_cost = np.array([2.0, 2.5, 3.0])  # of the first unit; good sites run out, so it rises
site_scarcity, slope, impatience = 0.2, 1.0, 10.0
appetite_law = stats.lognorm(0.25, scale=50)

game = hg.Game()
appetite = game.random("appetite", appetite_law)
capacity = game.leaders("capacity", operators, lower=1)  # the licence demands at least this
tariff = game.leaders("tariff", operators, lower=0)
traffic = game.followers("traffic", operators, lower=0)

delay = game.output("delay", impatience * traffic / capacity)
game.vi(traffic, tariff + delay - (appetite - slope * traffic.sum()))
profit = tariff * traffic - build_cost * capacity - site_scarcity * capacity**2 / 2
game.maximize([capacity, tariff], game.output("profit", profit))

result = hg.solve(game, rng=0)
print(result)
