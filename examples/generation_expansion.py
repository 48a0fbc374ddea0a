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
built = game.leaders("built", 3, 2, lower=0)  # GW of wind and of gas
available = built * np.stack([hour["wind"], 0.95])
dispatch = game.follower("dispatch", 3, lower=0, upper=np.append(available.sum(axis=0), coal))
forgone = game.follower("forgone", lower=0)

game.minimize([dispatch, forgone], fuel @ dispatch + slope * forgone**2 / 2)
price = game.constrain([dispatch, forgone], dispatch.sum() + forgone == hour["load"])
profit = available @ np.maximum(price - fuel[:2], 0) - (capital * built).sum(axis=1)
game.maximize(built, profit)

result = hg.solve(game, rng=0)
print(result)

firms = pd.DataFrame(result[built], columns=["wind GW", "gas GW"]).rename_axis("firm")
firms["profit MEUR/year"] = result[profit] * 8.76
print("", firms.round(2), sep="\n")
print(f"Mean price {result[price]:.2f} EUR/MWh")
print(f"Price captured by wind {result[price * dispatch[0]] / result[dispatch[0]]:.2f} EUR/MWh")
print(f"Wind's share of generation {result[dispatch[0]] / result[dispatch.sum()]:.1%}")
