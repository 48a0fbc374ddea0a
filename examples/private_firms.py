"""Three generators reach an equilibrium, and none of them sees another's costs.

Each commits to an output before demand is known. A competitive fringe, with marginal cost 20 + y,
then enters if the price is high enough:

    price = demand - (sum of outputs + y),    demand uniform on [40, 80].

Each firm builds its own game, which could be on its own machine. Only decisions go to the
coordinator. They do reveal something about costs, since a firm that sells more is cheaper at the
margin, and this is no cryptographic guarantee.
"""

from scipy import stats

import hiergames as hg

NAMES = ["alder", "birch", "cedar"]
# In practice each firm knows only its own line: a cost per unit, and a capacity.
PRIVATE = {"alder": (8.0, 30.0), "birch": (12.0, 30.0), "cedar": (5.0, 10.0)}


def build(name: str, cost: float, capacity: float) -> hg.Player:
    game = hg.Game()
    demand = game.random("demand", stats.uniform(40, 40))
    own = game.leader(name, lower=0, upper=capacity)
    rivals = [game.leader(other, lower=0) for other in NAMES if other != name]
    fringe = game.follower("fringe", lower=0)
    price = demand - own - sum(rivals) - fringe
    game.vi(fringe, 20 + fringe - price)
    game.maximize(own, (price - cost) * own)
    return hg.Player(game, own)


result = hg.coordinate([build(name, *PRIVATE[name]) for name in NAMES], rng=0)
print(result)
