"""The paper's general model, in which each leader anticipates its own copy of the lower level."""

import numpy as np
import pytest
from scipy import stats

import hiergames as hg


@pytest.mark.parametrize("beliefs", [[2.0, 2.0, 2.0], [0.5, 2.0, 9.0]])
def test_each_leader_has_its_own_conjecture(beliefs):
    beliefs, cost, followers = np.array(beliefs), np.array([1.0, 2.0, 3.0]), 4
    game = hg.Game()
    demand = game.random("demand", stats.uniform(18, 4))
    x = game.leaders("x", 3, lower=0)
    y = game.followers("y", 3, followers, lower=0)
    price = demand - x.sum() - y.sum(axis=1)
    game.vi(y, beliefs[:, None] * y + y - price[:, None])
    game.maximize(x, price * x - cost * x**2 / 2)
    result = hg.solve(game, rng=0)

    # Leader i expects the price share[i] * (demand - sum x).
    share = 1 / (1 + followers / (1 + beliefs))
    exact = np.linalg.solve(np.diag(share + cost) + share[:, None], 20 * share)
    assert result.success
    np.testing.assert_allclose(result[x], exact, atol=2e-4 * exact.max())
    np.testing.assert_allclose(result[price], share * (20 - exact.sum()), rtol=5e-4)
