"""A gas exporter signs a long-term volume before the oil price is known. The data are invented.

Demand has constant elasticity, and moves with the price of oil, the competing fuel. Three other
suppliers see the contract and the oil price, then compete in quantities. Their marginal cost,
base - steepness * log(1 - supply / capacity), climbs without limit as their fields run full.
The exporter is solved for twice: neutral to risk, and giving half its weight to the worst fifth.
"""

import numpy as np

import hiergames as hg

oil_prices, chances = np.array([40.0, 60.0, 80.0, 110.0]), np.array([0.2, 0.4, 0.3, 0.1])
base, capacity = np.array([8.0, 10.0, 16.0]), np.array([120.0, 60.0, 150.0])  # EUR/MWh, bcm
steepness, elasticity, export_cost = 4.0, 1.2, 14.0


def market(risk: hg.CVaR | None) -> hg.Game:
    game = hg.Game()
    oil = game.scenarios("oil", oil_prices, weights=chances)
    contract = game.leader("contract", lower=0, upper=300)
    supply = game.followers(
        "supply", ["Pipeline", "Domestic", "LNG"], lower=0, upper=0.999 * capacity
    )

    price = 25 * (oil / 60) ** 0.6 * ((contract + supply.sum()) / 350) ** (-1 / elasticity)
    spare = capacity - supply
    cost = (base + steepness) * supply + steepness * spare * np.log(spare / capacity)
    profit = game.output("profit", (game.output("price", price) - export_cost) * contract)
    game.maximize(supply, price * supply - cost)
    game.maximize(contract, profit, risk=risk)
    return game


results = {}
for attitude, risk in {"Neutral": None, "Averse": hg.CVaR(0.8, weight=0.5)}.items():
    game = market(risk)
    results[attitude] = result = hg.solve(game, rng=0)
    print(f"\n{attitude}", result, sep="\n")
    for oil in oil_prices:
        supply = hg.reaction(game, result, {"oil": oil})["supply"]
        print(f"With oil at {oil:3.0f}, the others supply {supply.round(1)}")
