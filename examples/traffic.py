"""Stochastic traffic equilibrium on a small road network. The data are invented.

Commuters from two suburbs, A and B, pick a route to the centre C before they know the day's road
capacities. A road takes free_time * (1 + 0.15 (flow / capacity)^4) minutes. At equilibrium every
route in use has the least expected cost for its suburb. There are no followers, and drivers are too
small to anticipate anything: this is a variational inequality whose map is an expectation.
"""

import numpy as np
from scipy import stats

import hiergames as hg

roads = ["AC", "AM", "BM", "MC", "BC", "AB"]  # M is the motorway junction
free_time = np.array([25.0, 6.0, 5.0, 10.0, 22.0, 4.0])
design_capacity = np.array([2.0, 3.0, 2.5, 3.5, 2.5, 1.0])  # thousand cars an hour
routes = ["AC", "AMC", "ABC", "BC", "BMC"]
uses = np.array([[road in route for route in routes] for road in roads], dtype=float)
starts = np.array([[route[0] == suburb for route in routes] for suburb in "AB"], dtype=float)
trips = np.array([4.5, 3.5])
condition_law = stats.beta(5, 1.5, loc=0.4, scale=0.6)  # the share of capacity left on the day

game = hg.Game()
capacity = design_capacity * game.random("condition", condition_law, size=len(roads))
toll = game.parameter("toll", 0.0)  # on the motorway MC, in minutes
cars = game.leader("cars", len(routes), lower=0)

flow = uses @ cars
minutes = (free_time * (1 + 0.15 * (flow / capacity) ** 4)) @ uses
game.vi(cars, minutes + toll * uses[roads.index("MC")])
trip_cost = game.constrain(cars, starts @ cars == trips)

result = hg.solve(game, rng=0)
print(result)

bad_day = np.quantile(result.sample(minutes, 10_000, rng=0), 0.95, axis=0)
print("\nRoute   Thousand cars   Mean minutes   95th percentile")
for row in zip(routes, result[cars], result[minutes], bad_day, strict=True):
    print("{:5s} {:15.2f} {:14.1f} {:17.1f}".format(*row))

print("\nToll   Mean trip, minutes")
tolls = [0.0, 4.0, 8.0, 12.0, 16.0]
for charge, case in zip(tolls, hg.sweep(game, {"toll": tolls}, rng=0), strict=True):
    print(f"{charge:4.0f} {case[cars @ minutes] / trips.sum():20.2f}")
