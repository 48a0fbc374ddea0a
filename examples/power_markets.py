"""Forward and spot power markets in two zones joined by a limited line. The data are invented.

Four generators sell forward in their own zone. Forwards trade at the expected spot price, so they
earn nothing in themselves, but they commit the seller to compete harder. Demand is then revealed,
correlated between the zones. In the spot market the generators choose outputs as Cournot players,
while the grid operator sends power toward the dearer zone until prices meet or the line is full.
"""

import numpy as np
from scipy import stats

import hiergames as hg

generators, zones = ["Alder", "Birch", "Cedar", "Damson"], ["North", "South"]
zone = np.array([0, 0, 1, 1])
fuel = np.array([15.0, 20.0, 35.0, 40.0])  # EUR/MWh
slope = np.array([20.0, 10.0])  # EUR/MWh per GW consumed
demand_law = stats.multivariate_normal([130, 150], [[225, 120], [120, 400]])

game = hg.Game()
choke_price = game.random("choke_price", demand_law)
limit = game.parameter("limit", 1.0)  # GW
forward = game.leaders("forward", generators, lower=0)
output = game.followers("output", generators, lower=0)
flow = game.follower("flow", lower=-limit, upper=limit)  # from North to South

consumed = output.sum_by(np.take(zones, zone)) + flow * np.array([-1, 1])
price = game.output("price", choke_price - slope * consumed)
profit = game.output("profit", (price[zone] - fuel) * output)
game.maximize(forward, profit)
game.maximize(output, profit - price[zone] * forward)
game.maximize(flow, (choke_price * consumed - slope * consumed**2 / 2).sum())
game.output("congested", price["North"] != price["South"])
game.output("rent", (price["South"] - price["North"]) * flow)  # kEUR/h

result = hg.solve(game, rng=0)
print(result)
print("", hg.sweep(game, {"limit": [0.0, 0.5, 1.0, 2.0]}, rng=0), sep="\n")
