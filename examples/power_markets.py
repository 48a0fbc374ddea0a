"""Forward and spot power markets in two zones joined by a limited line. The data are invented.

Four generators sell forward in their own zone. Forwards trade at the expected spot price, so they
earn nothing in themselves, but they commit the seller to compete harder. Demand is then revealed,
correlated between the zones. In the spot market the generators choose outputs as Cournot players,
while the grid operator sends power toward the dearer zone until prices meet or the line is full.
"""

import numpy as np
from scipy import stats

import hiergames as hg

zone = np.array([0, 0, 1, 1])  # North, North, South, South
fuel = np.array([15.0, 20.0, 35.0, 40.0])  # EUR/MWh
slope = np.array([20.0, 10.0])  # EUR/MWh per GW consumed
demand_law = stats.multivariate_normal([130, 150], [[225, 120], [120, 400]])

game = hg.Game()
choke_price = game.random("choke_price", demand_law)
limit = game.parameter("limit", 1.0)  # GW
forward = game.leaders("forward", 4, lower=0)
output = game.followers("output", 4, lower=0)
flow = game.follower("flow", lower=-limit, upper=limit)  # from North to South

consumed = np.stack([output[:2].sum() - flow, output[2:].sum() + flow])
price = choke_price - slope * consumed
profit = (price[zone] - fuel) * output
game.maximize(forward, profit)
game.maximize(output, profit - price[zone] * forward)
game.maximize(flow, (choke_price * consumed - slope * consumed**2 / 2).sum())

result = hg.solve(game, rng=0)
print(result)

print("\nLine GW   North   South   Sold forward   Congested   Rent kEUR/h")
limits = [0.0, 0.5, 1.0, 2.0]
for size, case in zip(limits, hg.sweep(game, {"limit": limits}, rng=0), strict=True):
    north, south = case[price]
    hedged = case[forward.sum()] / case[output.sum()]
    congested = np.mean(case.sample(abs(price[1] - price[0]), 10_000, rng=0) > 1e-6)
    rent = case[(price[1] - price[0]) * flow]
    print(f"{size:7.1f} {north:7.2f} {south:7.2f} {hedged:14.1%} {congested:11.1%} {rent:13.2f}")
