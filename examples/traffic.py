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
capacity = design_capacity * game.random("condition", condition_law, size=roads)
toll = game.parameter("toll", 0.0)  # on the motorway MC, in minutes
cars = game.leader("cars", routes, lower=0)

flow = uses @ cars
minutes = game.output("minutes", free_time * (1 + 0.15 * (flow / capacity) ** 4)) @ uses
game.vi(cars, minutes + toll * uses[roads.index("MC")])
trip_cost = game.constrain(cars, starts @ cars == trips, name="trip cost")
game.output("mean trip", cars @ minutes / trips.sum())

result = hg.solve(game, rng=0)
print(result)
print("", hg.sweep(game, {"toll": [0.0, 4.0, 8.0, 12.0, 16.0]}, rng=0), sep="\n")
