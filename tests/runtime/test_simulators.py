"""Users' simulators: in objectives and maps, in Python and behind a C pointer, and failing."""

import ctypes

import numpy as np
import problems
import pytest
from scipy import LowLevelCallable, stats
from yardsticks import KinkGame

import hiergames as hg

DOUBLES = ctypes.POINTER(ctypes.c_double)
PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_int, DOUBLES, DOUBLES, ctypes.c_void_p)


def tracking(simulator, *, as_map=False):
    """One leader whose cost, or map, the simulator computes from x and a draw with mean 2."""
    game = hg.Game()
    x, a = game.leader("x", lower=0, upper=5), game.random("a", stats.uniform(1.5, 1))
    (game.vi if as_map else game.minimize)(x, hg.external(simulator, x, a))
    return game


def test_the_kink_game_with_a_simulator_for_its_followers():
    data, game = KinkGame.draw(), hg.Game()
    x, a = game.leaders("x", 13), game.random("a", stats.uniform(33, 4), size=13)
    y = hg.external(lambda x: np.maximum(data.b * x / 3, data.floor * x), x, size=13)
    game.minimize(x, data.d * x**2 / 2 + 3 * x * x.sum() + a * y)
    result = hg.solve(game, "arspbr", rtol=None, max_samples=1e6, rng=0)
    assert problems.relative_error(result[x], data.equilibrium()) < 1e-2


@pytest.mark.parametrize("method", ["auto", "arspbr"])
def test_in_an_objective(method):
    game = tracking(lambda x, a: np.exp(x - a) - x)
    result = hg.solve(game, method, rtol=1e-3, rng=0)
    assert result.success
    assert result["x"] == pytest.approx(-np.log(np.exp(-1.5) - np.exp(-2.5)), rel=1.5e-3)


@pytest.mark.parametrize("method", ["auto", "vr-spp"])
def test_in_a_map(method):
    game, matrix = hg.Game(), np.array([[2.0, 1.0], [-1.0, 2.0]])
    x, q = game.leader("x", 2, lower=0), game.random("q", stats.norm([-4, 5], 0.1))
    game.vi(x, hg.external(lambda x, q: x @ matrix.T + q, x, q, size=2))
    result = hg.solve(game, method, rtol=1e-2, rng=0)
    assert result.success
    np.testing.assert_allclose(result[x], [2, 0], atol=0.03)


def test_methods_that_need_derivatives_refuse():
    with pytest.raises(hg.ModelError, match="arspbr"):
        hg.solve(tracking(lambda x, a: (x - a) ** 2), "vr-spp")


def test_one_call_takes_both_points_of_a_batch_on_the_same_draws():
    calls = []

    def record(x, a):
        calls.append((x, a))
        return a * x

    found = hg.smoothed_gradient(tracking(record), {"x": 1}, radius=0.5, samples=100, rng=0)["x"]
    ((x, a),) = calls
    np.testing.assert_array_equal(x, np.repeat([1.5, 0.5], 100))
    np.testing.assert_array_equal(a[:100], a[100:])
    assert found == pytest.approx(a.mean())


def test_a_seed_is_a_random_input():
    def queue(x, seeds):
        return (x - [np.random.default_rng(int(seed)).normal(2) for seed in seeds]) ** 2

    game = hg.Game()
    x, seed = game.leader("x"), game.random("seed", stats.randint(0, 2**31))
    game.minimize(x, hg.external(queue, x, seed))
    found = hg.smoothed_gradient(game, {"x": 0}, radius=1e-6, samples=500, rng=0)["x"]
    assert found == pytest.approx(-4, abs=0.4)


def test_a_low_level_callable_gets_its_user_data_on_any_threads():
    @PROTOTYPE
    def cost(inputs, out, data):
        out[0] = ctypes.cast(data, DOUBLES)[0] * (inputs[0] - inputs[1]) ** 2
        return 0

    weight = ctypes.c_double(3.0)
    game = tracking(LowLevelCallable(cost, ctypes.cast(ctypes.pointer(weight), ctypes.c_void_p)))
    one, three = (
        hg.smoothed_gradient(game, {"x": 1}, radius=0.5, samples=2000, rng=0, threads=threads)["x"]
        for threads in (1, 3)
    )
    assert one == three == pytest.approx(-6, abs=0.15)
    assert hg.solve(game, "arspbr", rtol=1e-2, rng=0, threads=1)["x"] == pytest.approx(2, abs=0.03)


def test_a_low_level_callable_in_a_map():
    @PROTOTYPE
    def pull(inputs, out, data):
        out[0] = inputs[0] - inputs[1]
        return 0

    game = tracking(LowLevelCallable(pull), as_map=True)
    result = hg.solve(game, "vr-spp", rtol=1e-2, rng=0, threads=1)
    assert result["x"] == pytest.approx(2, abs=0.03)


def raising(values):
    raise ZeroDivisionError("no queue")


FAULTS = [
    (raising, "raised ZeroDivisionError"),
    (lambda values: values[:, None], "returned shape"),
    (lambda values: None, "not real numbers"),
    (lambda values: values * np.nan, "NaN"),
    (lambda values: values + np.inf, "infinity"),
]


def solve_until_broken(make, method):
    """The simulator works until the run has made a step."""
    seen, as_map = [], method == "vr-spp"
    game = tracking(make(seen, 1 if as_map else 2), as_map=as_map)
    hg.solve(game, method, rng=0, threads=2, callback=lambda so_far: seen.append(so_far["x"]))


@pytest.mark.parametrize("method", ["auto", "arspbr", "vr-spp"])
@pytest.mark.parametrize(("fault", "words"), FAULTS)
def test_a_python_simulator_that_fails(method, fault, words):
    steps = []

    def make(seen, power):
        steps.append(seen)
        return lambda x, a: fault(x) if seen else (x - a) ** power

    with pytest.raises(hg.SolveError, match=rf"{words}.*input 1 = \d.*input 2 = \d") as caught:
        solve_until_broken(make, method)
    assert caught.value.result["x"] == steps[0][-1]
    assert caught.value.result.status == "failed"
    assert isinstance(caught.value.__cause__, ZeroDivisionError) == (fault is raising)


@pytest.mark.parametrize("method", ["auto", "arspbr", "vr-spp"])
@pytest.mark.parametrize(("code", "words"), [(7, "failure code 7"), (0, "NaN")])
def test_a_compiled_simulator_that_fails_or_leaves_its_output_unset(method, code, words):
    def make(seen, power):
        @PROTOTYPE
        def cost(inputs, out, data):
            if seen:
                return code
            out[0] = (inputs[0] - inputs[1]) ** power
            return 0

        return LowLevelCallable(cost)

    with pytest.raises(hg.SolveError, match=rf"{words}.*input 1 = \d") as caught:
        solve_until_broken(make, method)
    assert 0 <= caught.value.result["x"] <= 5


def test_the_failing_sample_is_the_one_reported():
    game = tracking(lambda x, a: np.where(a > 2.499, np.nan, x))
    with pytest.raises(hg.SolveError, match=r"input 2 = 2\.499"):
        hg.smoothed_gradient(game, {"x": 1}, radius=0.5, samples=50_000, rng=0)


@pytest.mark.parametrize("method", ["auto", "arspbr", "vr-spp"])
def test_an_interrupt_inside_a_simulator(method):
    def make(seen, power):
        def simulate(x, a):
            if seen:
                raise KeyboardInterrupt
            return (x - a) ** power

        return simulate

    with pytest.raises(KeyboardInterrupt) as caught:
        solve_until_broken(make, method)
    assert caught.value.result.status == "stopped"


def test_ragged_output_and_a_schedule_of_none_are_shown_as_returned():
    game = hg.Game()
    game.minimize(x := game.leader("x"), hg.external(lambda x: [[1], [1, 2]], x))
    with pytest.raises(hg.SolveError, match="returned rows of unequal length"):
        hg.solve(game, rng=0)
    game = hg.Game()
    game.minimize(x := game.leader("x"), (x - 1) ** 2)
    with pytest.raises(hg.ModelError, match="not None"):
        hg.solve(game, hg.SG(step=lambda k: None), rng=0)
