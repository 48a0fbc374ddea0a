"""Inputs that share a uniform are still independent, and their rare outcomes lie in its tail."""

import itertools

import numpy as np
from scipy import stats

import hiergames as hg
from hiergames._runtime.session import NOTHING, open_session
from hiergames._sampling.plan import whole_window

CHANCES = np.linspace(0.01, 0.2, 15)


def outages(count, window=None):
    game = hg.Game()
    out = game.random("out", stats.bernoulli(CHANCES))
    x = game.leader("x")
    game.minimize(x, (x - out.sum()) ** 2)
    session = open_session(game)
    program = session.problem.compile_samples(session.problem.randoms, inputs=0)
    return session.draws(program, NOTHING, 1, count, quasi=True, window=window)


def test_every_pair_is_independent():
    drawn = outages(2**16)
    np.testing.assert_allclose(drawn.mean(axis=0), CHANCES, atol=1e-3)
    for a, b in itertools.combinations(range(len(CHANCES)), 2):
        assert abs((drawn[:, a] * drawn[:, b]).mean() - CHANCES[a] * CHANCES[b]) < 1e-3


def test_many_outages_at_once_lie_in_one_tail():
    window = whole_window(len(CHANCES))
    window[0] = 1 - 1e-4, 1e-4
    assert outages(256, window).sum(axis=1).min() >= 3
