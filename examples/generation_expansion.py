"""Three firms invest in wind and gas plant, against a year of hours held in a pandas table.

In each hour the market operator dispatches the cheapest plant against a linear demand curve. The
multiplier of its balance is the price, and a plant earns what that price exceeds its fuel cost by.
Each firm knows that what it builds lowers the price. The data, hours included, are invented:
put `pd.read_csv(...)` in place of `invented_year()` to use your own.
"""

import numpy as np
import pandas as pd

import hiergames as hg


def invented_year() -> pd.DataFrame:
    rng, t = np.random.default_rng(0), np.arange(8760)
    winter, night = np.cos(2 * np.pi * t / 8760), np.cos(2 * np.pi * t / 24)
    load = 40 + 6 * winter - 7 * night + rng.normal(0, 2, t.size)  # GW at a price of zero
    return pd.DataFrame({"load": load, "wind": rng.beta(1.6 + 0.4 * winter, 3)})


year = invented_year()
fuel = np.array([0.0, 60.0, 35.0])  # EUR/MWh: wind, gas, and the existing coal plant
coal = 15.0  # GW
capital = np.array([[22.0, 12.0], [24.0, 10.0], [26.0, 11.0]])  # EUR/MW an hour: firm by kind
slope = 8.0  # EUR/MWh per GW of demand given up

game = hg.Game()
hour = game.scenarios("hour", year)
built = game.leaders("built", ["Alder", "Birch", "Cedar"], ["wind", "gas"], lower=0)  # GW
available = built * np.stack([hour["wind"], 0.95])
most = np.append(available.sum(axis=0), coal)
dispatch = game.follower("dispatch", ["wind", "gas", "coal"], lower=0, upper=most)
forgone = game.follower("forgone", lower=0)

game.minimize([dispatch, forgone], fuel @ dispatch + slope * forgone**2 / 2)
price = game.constrain([dispatch, forgone], dispatch.sum() + forgone == hour["load"], name="price")
profit = available @ np.maximum(price - fuel[:2], 0) - (capital * built).sum(axis=1)
game.maximize(built, profit)
game.output("profit, MEUR a year", 8.76 * profit)

result = hg.solve(game, rng=0)
print(result)

hours = pd.DataFrame(
    {"price": result.by_scenario(price), "wind": result.by_scenario(dispatch["wind"])}
)
print(
    "\nMean price by hour of the day", hours.price.groupby(hours.index % 24).mean().round(1).values
)
print(f"Price captured by wind {np.average(hours.price, weights=hours.wind):.2f} EUR/MWh")
