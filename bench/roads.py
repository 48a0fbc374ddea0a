"""A toll on a congested road network, stated by links and by paths.

The network is a generated town. For a published one, set HIERGAMES_TNTP to a folder that holds
its `*_net.tntp` and `*_trips.tntp`, and HIERGAMES_TOLLED to the links' numbers from 0, such as
`27,42` on Sioux Falls. The peer, which also judges the answers, takes Newton steps in DAQP.
"""

from __future__ import annotations

import os
import re
import time
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from measuring import installed
from numpy.typing import NDArray
from scipy import optimize, sparse, stats

import hiergames as hg

Array = NDArray[np.float64]
Route = tuple[int, ...]  # A pair of origin and destination, then links.
LOW, HIGH, MAX_TOLL = 0.7, 1.1, 30.0


def read_network(folder: Path) -> tuple[Array, Array]:
    """A row for each link (tail, head, capacity, free time, b, power), and the table of trips."""
    net, trips = (next(folder.glob(f"*_{part}.tntp")).read_text() for part in ("net", "trips"))
    links = np.loadtxt(net.splitlines(), comments=("<", "~"), usecols=(0, 1, 2, 4, 5, 6))
    links[:, :2] -= 1
    table = np.zeros((int(links[:, :2].max()) + 1,) * 2)
    for part in trips.split("Origin")[1:]:
        for destination, count in re.findall(r"(\d+)\s*:\s*([\d.]+)", part):
            table[int(part.split()[0]) - 1, int(destination) - 1] = float(count)
    return links, table * (1 - np.eye(len(table)))


def generated_town(rows: int, columns: int) -> tuple[Array, Array]:
    """Two-way streets on a lattice, about as loaded as those of Sioux Falls."""
    rng, node = np.random.default_rng(0), np.arange(rows * columns).reshape(rows, columns)
    streets = np.vstack([np.c_[m[:-1].ravel(), m[1:].ravel()] for m in (node, node.T)])
    capacity, free = rng.uniform(5e3, 2e4, len(streets)), rng.uniform(2, 8, len(streets))
    links = np.c_[streets, capacity, free, np.full((len(streets), 2), [0.15, 4])]
    trips = rng.uniform(0.2, 1.8, (node.size,) * 2) * 7.5e4 / node.size**1.5
    return np.vstack([links, links[:, [1, 0, 2, 3, 4, 5]]]), trips * (1 - np.eye(node.size))


class Roads:
    def __init__(self, links: Array, trips: Array, tolled: list[int]) -> None:
        self.tail, self.head = links[:, :2].T.astype(int)
        self.capacity, self.free, self.b, self.power = links[:, 2:].T
        self.trips, self.charged = trips, 1.0 * np.isin(range(len(links)), tolled)
        self.pairs, self.demand = np.argwhere(trips), trips[trips > 0]
        self.link = {ends: k for k, ends in enumerate(zip(self.tail, self.head, strict=True))}
        self.shares = dict.fromkeys(self.shortest(self.free), 1.0)

    def delay(self, flow: Any) -> Any:
        return self.free * (1 + self.b * (flow / self.capacity) ** self.power)

    def shortest(self, cost: Array) -> list[Route]:
        graph = sparse.csr_matrix((cost, (self.tail, self.head)))
        before, routes = sparse.csgraph.dijkstra(graph, return_predecessors=True)[1].tolist(), []
        for pair, (origin, node) in enumerate(self.pairs.tolist()):
            route: Route = (pair,)
            while node != origin:
                route += (self.link[before[origin][node], node],)
                node = before[origin][node]
            routes.append(route)
        return routes

    def uses(self, routes: list[Route]) -> Array:
        return 1.0 * np.array([np.bincount(r[1:], minlength=len(self.free)) for r in routes]).T

    def equilibrium(self, level: float, toll: float) -> Array:
        """Link flows, from the last answer. Each step moves cars onto the cheapest routes."""
        import daqp

        for _ in range(200):
            pair, uses = np.array([r[0] for r in self.shares]), self.uses(old := list(self.shares))
            cars = level * self.demand[pair] * list(self.shares.values())
            delay = self.delay(flow := uses @ cars)
            cost = delay + toll * self.charged
            change = uses - self.uses(new := self.shortest(cost))[:, pair]
            if cost @ change @ cars < 1e-10 * cost @ flow:
                return flow
            k = np.flatnonzero(change.any(axis=0))
            change, cars, pair, trips = change[:, k], cars[k], pair[k], level * self.demand[pair[k]]
            rise = self.power * (delay - self.free) / flow.clip(1e-9)
            hessian, same = change.T * rise @ change + 1e-7 * np.eye(len(k)), pair[:, None] == pair
            limits = np.r_[trips, trips - same @ cars], np.r_[-cars, -2 * trips]
            shares = (cars + daqp.solve(hessian, cost @ change, 1.0 * same, *limits)[0]) / trips
            rest = 1 - np.bincount(pair, shares, len(new))
            both = zip([old[j] for j in k] + new, [*shares, *rest], strict=True)
            self.shares = {route: share for route, share in both if share > 1e-12}
        raise RuntimeError("The peer found no equilibrium.")

    def revenue(self, toll: float, levels: Array) -> float:
        return toll * float(np.mean([self.equilibrium(at, toll) @ self.charged for at in levels]))

    def best_revenue(self, levels: Array) -> float:
        """A scan, then Brent's method about its best point."""
        tolls = np.linspace(0, MAX_TOLL, 11)
        best = tolls[np.argmax([self.revenue(toll, levels) for toll in tolls])]
        near = max(best - tolls[1], 0), min(best + tolls[1], MAX_TOLL)
        found = optimize.minimize_scalar(
            lambda toll: -self.revenue(toll, levels), bounds=near, options={"xatol": 1e-2}
        )
        return float(-found.fun)

    def routes(self) -> list[Route]:
        """Those used at some toll and level of demand."""
        found: set[Route] = set()
        for toll, level in product(np.linspace(0, MAX_TOLL, 7), (LOW, 0.9, 1, HIGH)):
            self.equilibrium(level, toll)
            found |= set(self.shares)
        return sorted(found)


def toll_game(roads: Roads, form: str, levels: Array | None) -> tuple[hg.Game, Any]:
    """The game, and rows of its level of demand and its link flows. No `levels`: a uniform law."""
    game = hg.Game()
    toll = game.leader("toll", lower=0, upper=MAX_TOLL)
    if levels is None:
        level = game.random("level", stats.uniform(LOW, HIGH - LOW))
    else:
        level = game.scenarios("level", levels)
    if form == "links":
        nodes = np.eye(len(roads.trips))
        cars = game.follower("cars", (len(nodes), len(roads.free)), lower=0)
        flow, arriving = cars.sum(axis=0), cars @ (nodes[roads.head] - nodes[roads.tail])
        game.vi(cars, np.broadcast_to(roads.delay(flow) + toll * roads.charged, cars.shape))
        game.constrain(cars, arriving[nodes == 0] == level * roads.trips[nodes == 0])
    else:
        routes = roads.routes()
        cars, uses = game.follower("cars", len(routes), lower=0), roads.uses(routes)
        serves = np.eye(len(roads.demand))[:, [route[0] for route in routes]]
        game.vi(cars, (roads.delay(flow := uses @ cars) + toll * roads.charged) @ uses)
        game.constrain(cars, serves @ cars == level * roads.demand)
    game.maximize(toll, toll * (roads.charged @ flow))
    return game, np.append(level, flow)


def compare(report: Any, name: str, roads: Roads, form: str, rows: int | None) -> None:
    levels = np.linspace(LOW, HIGH, 2 * (rows or 12) + 1)[1::2]
    game, shown = toll_game(roads, form, levels if rows else None)
    name += f" by {form}, {f'{rows} levels' if rows else 'a law'} of demand"
    began = time.perf_counter()
    result = hg.solve(game, rng=0, threads=1)
    solved = time.perf_counter()
    best, toll = roads.best_revenue(levels), float(result["toll"])
    searched = time.perf_counter()
    assert result.success, result.message
    assert best - roads.revenue(toll, levels) < 1e-3 * best
    report.ratio(f"{name}, best toll", solved - began, "a search by DAQP", searched - solved)
    if not rows:
        began = time.perf_counter()
        drawn = result.sample(shown, 512, rng=0)
        sampled = time.perf_counter()
        flows = [roads.equilibrium(level, toll) for level in drawn[:32, 0]]
        ours, theirs = (sampled - began) / 512, (time.perf_counter() - sampled) / 32
        np.testing.assert_allclose(drawn[:32, 1:], flows, atol=1e-4 * np.max(flows))
        report.ratio(f"{name}, one equilibrium", ours, "Newton steps in DAQP", theirs)


def run(report: Any, quick: bool) -> None:
    if not installed(report, "a road toll", "DAQP"):
        return
    if folder := os.environ.get("HIERGAMES_TNTP"):
        tolled = [int(link) for link in os.environ.get("HIERGAMES_TOLLED", "0").split(",")]
        name, roads = Path(folder).name, Roads(*read_network(Path(folder)), tolled)
    else:
        links, trips = generated_town(*((3, 3) if quick else (4, 6)))
        street = len(links) // 8
        name, roads = "a town", Roads(links, trips, [street, street + len(links) // 2])
    compare(report, name, roads, "links", None)
    compare(report, name, roads, "paths", 3)
