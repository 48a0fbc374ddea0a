"""exp, log and powers in vector lanes, against NumPy."""

import numpy as np
import pytest
from scipy import special

import hiergames as hg
from hiergames._graph import operations as ops
from hiergames._runtime.session import open_session

RNG = np.random.default_rng(0)
EDGES = [0.0, 1.0, -1.0, 2.0, 0.5, -1e-20, 5e-324, 1e-310, 1e308, 709.7, -745.0, 710.0, 1 + 2**-52]
EDGES += [np.inf, -np.inf, np.nan]
VALUES = np.hstack([EDGES, np.exp(RNG.uniform(-40, 40, 999)), RNG.uniform(-3, 3, 999)])
VALUES = np.hstack([VALUES, RNG.uniform(-700, 700, 999)])


def in_lanes(op, *arguments):
    """Arrays vary by lane, and floats are the same in all."""
    game = hg.Game()
    game.minimize(x := game.leader("x"), x**2)
    session = open_session(game)
    g, arrays = session.problem.g, [a for a in arguments if np.ndim(a)]
    nodes = [
        g.node(ops.VARYING, (), k) if np.ndim(a) else g.constant(a) for k, a in enumerate(arguments)
    ]
    compiled = session.problem.compile_samples([g.node(op, nodes)], varying=len(arrays))
    return session.draws(compiled, np.zeros(1), 0, len(arrays[0]), varying=np.stack(arrays, 1))[
        :, 0
    ]


CASES = [
    *((ops.EXP, np.exp, ()), (ops.LOG, np.log, ()), (ops.LOG1P, np.log1p, ())),
    *((ops.SQRT, np.sqrt, ()), (ops.EXPIT, special.expit, ())),
    *((ops.POWER, np.power, (e,)) for e in (1.5, -0.5, -2.0, 3.0, -2.5, 0.3, -1 / 1.5, 7.7, 40.1)),
    (ops.POWER, np.power, (RNG.uniform(-9, 9, len(VALUES)),)),
    (ops.POWER, np.power, (RNG.choice(EDGES, len(VALUES)),)),
]


@pytest.mark.parametrize(("op", "function", "rest"), CASES)
def test_within_rounding_and_the_same_at_every_width(op, function, rest, monkeypatch):
    found = []
    for level in ("portable", "avx2", "best"):
        monkeypatch.setenv("HIERGAMES_SIMD", level)
        found.append(in_lanes(op, VALUES, *rest))
        np.testing.assert_array_equal(found[-1], found[0])
    with np.errstate(all="ignore"):
        expected = function(VALUES, *(np.full(len(VALUES), e) for e in rest))
    np.testing.assert_allclose(found[0], expected, rtol=1e-15, atol=1e-307)


def test_whole_powers_are_exact():
    exponents = np.arange(-8.0, 30.0)
    assert (in_lanes(ops.POWER, np.full(38, 2.0), exponents) == 2.0**exponents).all()
