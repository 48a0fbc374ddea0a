"""Emission control with a shared cap, and leakage abroad. The data are invented.

Three steel makers plan output and abatement, and their emissions together must stay within a cap.
With `shared=True` they all face one multiplier, which is the price of a permit. Importers, whom the
cap does not bind, see the plans and demand, and sell whenever the price covers their cost.
"""

import numpy as np
from scipy import stats

import hiergames as hg

makers = ["Old furnace", "New furnace", "Electric arc"]
unit_cost = np.array([300.0, 340.0, 380.0])  # EUR/t
intensity = np.array([2.0, 1.6, 0.8])  # t CO2 per t of steel
abatement_cost = np.array([8.0, 10.0, 30.0])  # rise in EUR/t CO2 per Mt abated
import_cost, import_slope, import_intensity = np.array([450.0, 520.0]), 10.0, 2.2
slope = 5.0  # EUR/t per Mt sold
demand_law = stats.norm(900, 80)

game = hg.Game()
choke_price = game.random("choke_price", demand_law)
cap = game.parameter("cap", 70.0)  # Mt CO2
output = game.leaders("output", makers, lower=0)
abated = game.leaders("abated", makers, lower=0)
imports = game.followers("imports", ["Near", "Far"], lower=0)

price = game.output("steel price", choke_price - slope * (output.sum() + imports.sum()))
emitted = game.output("emitted", intensity * output - abated)
game.maximize([output, abated], (price - unit_cost) * output - abatement_cost * abated**2 / 2)
game.maximize(imports, (price - import_cost) * imports - import_slope * imports**2 / 2)
game.constrain([output, abated], emitted >= 0)
permit_price = game.constrain([output, abated], emitted.sum() <= cap, shared=True, name="permit")

result = hg.solve(game, rng=0)
print(result)

leakage = -result.sensitivity(import_intensity * imports.sum(), "cap")
print(f"\nOne Mt off the cap adds {-result.sensitivity(permit_price, 'cap'):.2f} EUR to a permit,")
print(f"and {leakage:.0%} of that cut is emitted abroad instead.")
