"""Three firms commit capacity for a year of hourly prices, a few of which are spikes.

    python price_spikes.py [prices.csv]

The file has a column `price` in EUR/MWh, one row an hour. With none given, an invented year is
written to a temporary file and read from there. Each hour's price is taken to be that at which
10 GW are bought, on a linear demand. A competitive fringe follows the price, up to its capacity.
The spikes are under 0.3% of the hours, and yet they decide how much the firms hold back.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import hiergames as hg


def invented_year() -> pd.DataFrame:
    rng, hours = np.random.default_rng(1), pd.date_range("2025-01-01", periods=8760, freq="h")
    usual = (
        55 + 15 * np.sin(2 * np.pi * (hours.hour - 9) / 24) + 12 * np.cos(np.arange(8760) / 1394)
    )
    price = np.array(usual * rng.lognormal(0, 0.2, len(hours)))
    price[rng.choice(len(hours), 20, replace=False)] = rng.uniform(3000, 9000, 20)
    return pd.DataFrame({"time": hours, "price": price.round(2)})


def read_prices(arguments: list[str]) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(arguments[0]) if arguments else Path(folder, "prices.csv")
        if not arguments:
            invented_year().to_csv(path, index=False)
        # A linear demand needs a positive price to pass through.
        return pd.read_csv(path)["price"].clip(lower=1).to_numpy()


observed = read_prices(sys.argv[1:] if __name__ == "__main__" else [])
fuel, most = np.array([22.0, 30.0, 38.0]), 8.0  # EUR/MWh; GW
fringe_cost, fringe_slope, fringe_capacity = 35.0, 9.0, 4.0

game = hg.Game()
level = game.scenarios("level", observed)
committed = game.leaders("committed", 3, lower=0, upper=most)
fringe = game.follower("fringe", lower=0, upper=fringe_capacity)
price = game.output("price", level * (2 - (committed.sum() + fringe) / 10))
game.vi(fringe, fringe_cost + fringe_slope * fringe - price)
game.maximize(committed, game.output("profit", (price - fuel) * committed))

result = hg.solve(game, rng=0)
print(result)


def mean_price(total: float) -> float:
    """With no use of hiergames: the fringe's output has a closed form."""
    alone = observed * (2 - total / 10)
    output = np.clip((alone - fringe_cost) / (fringe_slope + observed / 10), 0, fringe_capacity)
    return float((alone - observed * output / 10).mean())


print("\nBrute force, over 1,601 commitments for each firm while the others stay:")
answer, grid, gains = result[committed], np.linspace(0, most, 1601), []
for firm, own in enumerate(answer):
    tried = np.append(grid, own)
    profits = (np.array([mean_price(answer.sum() - own + q) for q in tried]) - fuel[firm]) * tried
    gains.append(profits.max() / profits[-1] - 1)
    best = grid[profits[:-1].argmax()]
    print(f"  firm {firm}: {own:.3f} GW; best on the grid {best:.3f}; gain {gains[-1]:.1e}")
