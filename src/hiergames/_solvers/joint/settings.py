"""The tuning numbers of the joint space. All sizes are in its own units, where data are near 1."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    # By how much a constraint may be missed, and within which it is active: HiGHS's own tolerance.
    feasibility: float = 1e-7
    # The fall in cost along a feasible direction that counts as none: a tenth of the default rtol.
    stationarity: float = 1e-5
    # Scholtes' bounds on the complementarity products. The first lets the search change basins.
    relaxations: tuple[float, ...] = (1.0, 1e-2, 1e-4, 1e-6)
    # SLSQP's tolerance, as a share of what it has to resolve.
    accuracy: float = 1e-4
    # The most Newton steps that refine its answer: enough for a flat minimum, where they crawl.
    refinements: int = 40
    # Decisions scanned with the followers solved, and how many of them start a descent.
    scanned: int = 64
    starts: int = 8
    # With more pairs, a linear program's tree gets its first bound from a scan too.
    few_pairs: int = 32
    # Moves into a piece, tried in turn until the followers' solver agrees: see `inward`.
    nudges: tuple[float, ...] = (1e-9, 1e-7, 1e-5)
    # How far from the edges the default method gets its second start.
    way_in: float = 0.05
    # Estimated seconds of work, to confirm an answer in hand and to find one where there is none.
    confirming_work: float = 0.3
    proving_work: float = 3.0
    finding_work: float = 20.0
    # A game with more variables is searched only if the default method fails, or for its ties.
    routine_linear: int = 200
    routine_nonlinear: int = 40
    # Draws of the sample on which a start is sought, beside the extremes of each input.
    draws: int = 8
    # Samples that must agree on a corner, and draws in which followers need a solution there.
    agreeing_samples: int = 4
    confirming_draws: int = 2**15
    # Rounds of best responses among several leaders.
    rounds: int = 40


SETTINGS = Settings()
