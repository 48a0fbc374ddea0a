"""Invented power grids, the ways to state their market, and its optimum by SciPy's HiGHS."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, stats

import hiergames as hg

FORMS = ["angles", "shift factors", "flows"]


@dataclass
class Grid:
    ends: np.ndarray  # A row for each line: 1 at its start and -1 at its end.
    susceptance: np.ndarray
    rate: np.ndarray
    site: np.ndarray  # A column for each unit.
    cost: np.ndarray
    slope: np.ndarray
    cap: np.ndarray
    load: np.ndarray

    @classmethod
    def meshed(cls, seed, buses=12, quadratic=False):
        """A ring with chords. The units are plants, then lost load at every bus."""
        rng, eye, plants = np.random.default_rng(seed), np.eye(buses), buses // 2
        start = np.r_[:buses, rng.integers(0, buses, buses // 2)]
        end = (start + np.r_[np.ones(buses, int), rng.integers(2, buses - 1, buses // 2)]) % buses
        return cls(
            eye[start] - eye[end],
            10 ** rng.uniform(2, 4, len(start)),
            rng.uniform(20, 90, len(start)),
            np.c_[eye[:, rng.permutation(buses)[:plants]], eye],
            np.r_[rng.uniform(10, 60, plants), np.full(buses, 1000.0)],
            np.r_[quadratic * rng.uniform(0.02, 0.2, plants), np.zeros(buses)],
            np.r_[rng.uniform(60, 180, plants), np.full(buses, np.inf)],
            rng.uniform(10, 60, buses) * (rng.random(buses) < 0.8),
        )

    def with_lines(self, chosen):
        return replace(
            self,
            ends=self.ends[chosen],
            susceptance=self.susceptance[chosen],
            rate=self.rate[chosen],
        )

    def with_units(self, chosen):
        parts = {
            name: getattr(self, name)[..., chosen] for name in ("site", "cost", "slope", "cap")
        }
        return replace(self, **parts)

    def market(self, game, form, load, cost=None, cap=None):
        """The dispatch and the prices. No bus is a reference, and no rounding noise is removed."""
        cost, cap = self.cost if cost is None else cost, self.cap if cap is None else cap
        output = game.follower("output", len(self.cost), lower=0, upper=cap)
        who, surplus = [output], self.site @ output - load
        by_angle = self.susceptance[:, None] * self.ends
        if form != "shift factors":
            who.append(game.follower("angle", len(self.load)))
        if form == "flows":
            who.append(game.follower("flow", len(self.rate), lower=-self.rate, upper=self.rate))
        game.minimize(who, cost @ output + self.slope @ output**2 / 2)
        if form == "flows":
            game.constrain(who, who[2] == by_angle @ who[1])
            return output, game.constrain(who, surplus == self.ends.T @ who[2])
        laplacian = self.ends.T @ by_angle
        inverse = np.linalg.pinv(laplacian, 1e-10)
        flow = by_angle @ who[1] if form == "angles" else by_angle @ inverse @ surplus
        rent = game.constrain(who, flow <= self.rate) - game.constrain(who, flow >= -self.rate)
        if form == "angles":
            return output, game.constrain(who, surplus == laplacian @ who[1])
        islands = np.unique(1.0 * (np.eye(len(inverse)) - laplacian @ inverse > 1e-6), axis=0)
        energy = game.constrain(who, islands @ surplus == 0)
        return output, energy @ islands - rent @ (by_angle @ inverse)

    def sampled(self, form, count=40, threads=1):
        """Loads, outputs and prices by scenario."""
        game = hg.Game()
        level = game.random("level", stats.uniform(0.3, 1.2))
        load = level * game.random("bus", stats.uniform(0.8, 0.4), len(self.load)) * self.load
        game.minimize(idle := game.leader("idle"), idle**2)
        shown = np.concatenate([load, *self.market(game, form, load)])
        drawn = hg.solve(game, rng=0, threads=threads, check=False).sample(shown, count, rng=0)
        return np.split(drawn, [len(self.load), len(self.load) + len(self.cost)], axis=1)

    def least_cost(self, load, cost, cap=None):
        """HiGHS's answer for these linear costs."""
        buses, is_limited = len(load), self.rate < 1e8
        by_angle = self.susceptance[:, None] * self.ends
        flows = np.c_[np.zeros((is_limited.sum(), len(cost))), by_angle[is_limited]]
        return optimize.linprog(
            np.r_[cost, np.zeros(buses)],
            np.r_[flows, -flows],
            np.tile(self.rate[is_limited], 2),
            np.c_[self.site, -self.ends.T @ by_angle],
            load,
            [*((0, most) for most in (self.cap if cap is None else cap)), *[(None, None)] * buses],
        )

    def assert_clears(self, load, output, price):
        """Holds for every optimum and every set of its prices, so ties need no care.

        A convex program shares both with the linear one that has its marginal costs.
        """
        marginal = self.cost + self.slope * output
        best, rounding = self.least_cost(load, marginal).fun, 1e-7 * self.cost.max()
        assert abs(marginal @ output - best) < rounding * load.sum()
        assert ((output >= 0) & (output <= self.cap)).all()
        slack = replace(self, site=np.c_[np.eye(len(load)), -np.eye(len(load))])
        slack.cap = np.full(2 * len(load), np.inf)
        assert slack.least_cost(load - self.site @ output, 1 + 0 * slack.cap.clip(0, 1)).fun < 1e-6
        margin = price @ self.site - marginal
        assert (output[margin < -rounding] == 0).all()
        assert (output == self.cap)[margin > rounding].all()
        # At these prices, no other flows within the limits would earn the lines more.
        slack.cap = np.full(2 * len(load), 10 * load.sum())
        most_rent = -slack.least_cost(0 * load, np.r_[price, -price]).fun
        assert abs(price @ (load - self.site @ output) - most_rent) < rounding * load.sum()
