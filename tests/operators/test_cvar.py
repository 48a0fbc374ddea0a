"""The quantiles of losses at risk, against sorting the same draws."""

import numpy as np
import pytest
from scipy import stats

import hiergames as hg
from hiergames._operators.cvar import bracket, losses_at_risk
from hiergames._operators.start import with_thresholds
from hiergames._runtime.session import open_session

LOSSES = {
    "continuous": lambda w, k: w,
    "atoms": lambda w, k: k + 0 * w,
    "an atom amid a density": lambda w, k: np.maximum(w - 1.5, 0) + np.minimum(w, 0),
    "constant": lambda w, k: 0 * w + 3,
}


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(("level", "leaders"), [(0.01, 1), (0.9, 2), (0.998, 1), (0.7, 600)])
def test_the_bracket_holds_the_tail_of_the_same_draws(loss, level, leaders):
    game, samples = hg.Game(), 1 + int(520 / (1 - level))
    w, k = game.random("w", stats.norm(), leaders), game.random("k", stats.poisson(3))
    x = game.leaders("x", leaders)
    game.minimize(x, LOSSES[loss](w, k) + x, risk=hg.CVaR(level))
    session, point = open_session(game, rng=0), np.zeros(2 * leaders)
    below, above, share, quantiles = (row[leaders:] for row in bracket(session, point, 5, samples))
    losses, tail = session.draws(losses_at_risk(session.problem), point, 5, samples), 1 - level
    in_tail = share * (losses > below) + (1 - share) * (losses > above)
    assert in_tail.mean(axis=0) == pytest.approx(tail, rel=1e-9)
    assert ((below < quantiles) & (quantiles < above)).all()
    worst = np.clip(tail * samples - np.arange(samples), 0, 1) @ -np.sort(-losses, axis=0)
    assert (in_tail * losses).sum(axis=0) / samples == pytest.approx(
        worst / samples, abs=tail / 500
    )


@pytest.mark.parametrize("level", [0.5, 0.9999])
def test_a_start_is_near_the_quantile_however_far_the_tail(level):
    game = hg.Game()
    w, x = game.random("w", stats.norm()), game.leader("x")
    game.minimize(x, w * x, risk=hg.CVaR(level))
    threshold = with_thresholds(open_session(game, rng=0), np.array([2.0, 0.0]))[1]
    assert threshold == pytest.approx(2 * stats.norm.ppf(level), abs=0.05)
