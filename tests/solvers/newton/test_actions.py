"""Each action is aimed at the largest term of the error, and is told with its reason."""

import logging

import pytest
from games import entry_game
from yardsticks import EntryGame

import hiergames as hg
from hiergames._kernels.newton import choose_action
from hiergames._solvers.newton.controller import TERMS, Kind

UNSET = "is_exact width is_noisy is_confirmed can_smooth has_sharp_kinks can_grow_slopes slope_cost"
USUAL = dict.fromkeys([*UNSET.split(), "has_objector"], False)
USUAL |= {"points": 1024, "affordable": 1e9, "is_solved": True, "is_probed": True}


def action(changes, **terms):
    ratios = [*(terms.get(name, 0.0) for name in TERMS[:-1]), sum(terms.values())]
    kind, *factors = choose_action(USUAL | changes | {"passes": bool(terms), "ratios": ratios})
    return list(Kind)[kind], tuple(factors)


@pytest.mark.parametrize(
    ("changes", "terms", "kind", "factors"),
    [
        ({}, {"sampling": 1000}, Kind.GROW, (16, 1)),
        ({}, {"sampling": 7}, Kind.GROW, (4, 1)),
        ({"affordable": 2100}, {"sampling": 1000}, Kind.GROW, (2, 1)),
        ({}, {"sampling": 1.8}, Kind.REPEAT, (1, 1)),
        ({"can_grow_slopes": True}, {"sampling": 1, "jacobian": 5}, Kind.GROW, (1, 4)),
        ({"width": 0.1}, {"sampling": 2, "smoothing": 5}, Kind.NARROW, (1, 1)),
        ({"is_exact": True, "width": 0.1}, {"smoothing": 0.01}, Kind.NARROW, (1, 1)),
        ({"width": 0.01, "can_smooth": True}, {"iteration": 9}, Kind.SWITCH, (1, 1)),
        ({"is_probed": False}, {"sampling": 0.1}, Kind.PROBE, (1, 1)),
        ({}, {"sampling": 0.1}, Kind.CONFIRM, (1, 1)),
        ({"is_confirmed": True}, {"sampling": 0.9}, Kind.STOP, (1, 1)),
        ({"is_confirmed": True, "has_objector": True}, {"sampling": 0.1}, Kind.RETURN, (1, 1)),
        ({"is_exact": True}, {"iteration": 9}, Kind.STOP, (1, 1)),
        ({"has_sharp_kinks": True}, {}, Kind.SWITCH, (1, 1)),
        ({"points": 32}, {}, Kind.GROW, (4, 1)),
    ],
)
def test_the_next_action(changes, terms, kind, factors):
    assert action(changes, **terms) == (kind, factors)


def test_the_logger_tells_each_action_and_why(caplog):
    with caplog.at_level(logging.INFO, "hiergames"):
        hg.solve(entry_game(EntryGame.draw()), rtol=1e-5, rng=0)
    lines = caplog.messages
    assert "grow the sample, since sampling leaves an error of" in lines[0]
    assert any("probe for rare events, since" in line for line in lines)
    assert "test the interval" in lines[-2] and lines[-1].endswith("the tolerance is met.")
