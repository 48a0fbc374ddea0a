"""Input as people bring it, and the limits on its size."""

import tracemalloc
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from graph_reference import value_of
from scipy import sparse, stats

import hiergames as hg
from hiergames._util import limits
from hiergames._util.validation import as_floats

CLEAN = np.array([[1.0, 0.0, 3.0], [4.0, 5.0, -6.0]])
KINDS = {
    "list": CLEAN.tolist(),
    "fractions": [[Fraction(entry) for entry in row] for row in CLEAN],
    "integer": CLEAN.astype(np.int8),
    "float32": CLEAN.astype(np.float32),
    "fortran": np.asfortranarray(CLEAN),
    "strided": np.repeat(CLEAN, 2, axis=1)[:, ::2],
    "read-only": np.broadcast_to(CLEAN, CLEAN.shape),
    "big-endian": CLEAN.astype(">f8"),
    "nothing masked": np.ma.array(CLEAN),
    "frame": pd.DataFrame(CLEAN),
    "nullable frame": pd.DataFrame(CLEAN).astype({0: "Int64", 1: "Float32", 2: object}),
    "sparse": sparse.coo_array(CLEAN),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_reads_as_clean_floats(kind):
    found = as_floats(KINDS[kind], "data")
    assert type(found) is np.ndarray
    assert found.dtype == np.float64
    assert found.flags.c_contiguous
    np.testing.assert_array_equal(found, CLEAN)
    x = hg.Game().leader("x", (2, 3))
    np.testing.assert_array_equal(value_of(x * KINDS[kind], (x, 2.0)), 2 * CLEAN)
    np.testing.assert_array_equal(value_of(x.T @ KINDS[kind], (x, CLEAN)), CLEAN.T @ CLEAN)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ([1, 2j], r"complex number 2j at \[1\]"),
        (np.array([1 + 0j]), "complex"),
        ([1, "2"], r"text '2' at \[1\]"),
        (None, "missing"),
        ([[1, 2], [3]], "ragged"),
        ([[1, np.inf]], r"infinite value at \[0, 1\]"),
        ([10**400], "no float holds"),
        ({"a": 1}, "type dict"),
        (np.array([1], dtype="timedelta64[s]"), "timedelta64"),
        (np.ma.array([1, 2], mask=[0, 1]), r"masked value at \[1\]"),
        ([[1, 2], np.ma.array([1, 2], mask=[0, 1])], r"masked value at \[1, 1\]"),
        (pd.DataFrame({"a": [1, 2], "town": ["x", "y"]}), "column 'town'.*text 'x' at row 0"),
        (pd.DataFrame({"day": pd.date_range("2020", periods=2)}), "column 'day'"),
        (pd.Series([1, None], index=["jan", "feb"], dtype="Int64"), "missing.* at row 'feb'"),
    ],
)
def test_bad_data_is_refused_saying_where(value, message):
    with pytest.raises(hg.ModelError, match=message):
        as_floats(value, "the data")


def test_the_game_and_the_users_arrays_are_independent():
    data, weights = CLEAN.copy(), np.array([1.0, 3.0])
    game = hg.Game()
    game.parameter("p", data)
    game.scenarios("s", data, weights)
    x = game.leader("x", (2, 3), lower=data)
    cost = (data * x).sum()
    game.minimize(x, cost)
    np.testing.assert_array_equal(weights, [1, 3])
    data[:] = 99
    model = game._snapshot()
    np.testing.assert_array_equal(model.parameters[0].value, CLEAN)
    assert model.graph.data[model.variables[0].lower[1, 2]] == -6
    assert value_of(cost, (x, 1.0)) == CLEAN.sum()


def test_frame_columns_by_name():
    game = hg.Game()
    row = game.scenarios("row", pd.DataFrame({"wind": [1, 2], "load": [3, 4], 2030: [5, 6]}))
    at = (row, [10, 20, 30])
    assert value_of(row["load"] + row[2030] + row[0], at) == 60
    np.testing.assert_array_equal(value_of(row[["load", "wind"]], at), [20, 10])
    assert repr(row["wind"]) == "Expression(row['wind'])"
    with pytest.raises(hg.ModelError, match="Did you mean 'load'"):
        row["laod"]


@pytest.mark.parametrize(
    ("table", "weights", "message"),
    [
        ([], None, "at least one row"),
        (3.0, None, "at least one row"),
        (pd.DataFrame([[1, 2]], columns=["a", "a"]), None, "two columns named 'a'"),
        ([1, 2], [1], "each of the 2 rows"),
        ([1, 2], [1, -1], r"\[1\] is -1"),
        ([1, 2], [0, 0], "all zero"),
        ([1, 2], [1, np.nan], "missing"),
        (pd.Series([1, 2]), pd.Series([1, 2], index=[1, 0]), "another order"),
    ],
)
def test_bad_tables(table, weights, message):
    with pytest.raises(hg.ModelError, match=message) as caught:
        hg.Game().scenarios("data", table, weights)
    assert "'data'" in str(caught.value)


def test_columns_given_separately_draw_a_warning():
    frame, array = pd.DataFrame({"a": [1, 2], "b": [3.0, 4.0]}), CLEAN.copy()
    for first, second in [(frame["a"], frame["b"]), (frame[["a"]], frame.b), array.T[:2]]:
        game = hg.Game()
        game.scenarios("first", first)
        game.scenarios("same again", first)
        game.scenarios("unrelated", pd.Series([5, 6], name="c"))
        with pytest.warns(UserWarning, match="'first' and 'second'") as caught:
            game.scenarios("second", second)
        assert caught[0].filename == __file__


def peak_memory(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_table_is_copied_once():
    table = np.ones((200_000, 4))
    for given in (table, pd.DataFrame(table)):
        assert peak_memory(lambda: hg.Game().scenarios("t", given)) < 1.6 * table.nbytes  # noqa: B023


@pytest.mark.parametrize(
    "formula",
    [
        "game.leaders('z', 10**12)",
        "game.followers('z', 10**5, (10**5, 10**15))",
        "game.random('z', stats.norm(), 10**10)",
        "game.parameter('z', np.broadcast_to(1.0, 10**10))",
        "game.parameter('z', np.broadcast_to(1.0, 10**8))",
        "game.scenarios('z', np.broadcast_to(1.0, (10**9, 3)))",
        "x[:, None] * x",
        "x[:, None] <= x",
        "x[0] + np.broadcast_to(1.0, 10**9)",
        "x * sparse.eye_array(5000)",
        "np.broadcast_to(1.0, (10**5, 5000)) @ x",
        "x[:, None] @ x[None, :]",
        "np.outer(x, x)",
        "np.kron(x, x)",
        "np.diag(x)",
        "np.tile(x, 10**6)",
        "np.repeat(x, 10**6)",
        "np.broadcast_to(x, (10**6, 5000))",
        "np.stack([x] * 2000)",
        "hg.external(len, x, size=10**10)",
    ],
)
def test_limits_refuse_before_taking_memory(formula):
    game = hg.Game()
    names = {"game": game, "x": game.leader("x", 5000), "stats": stats, **globals()}

    def refused():
        with pytest.raises(hg.ModelError, match="limit"):
            eval(formula, names)

    assert peak_memory(refused) < 5e6


def test_limits_count_the_whole_game(monkeypatch):
    x = hg.Game().leader("x", 10)
    monkeypatch.setattr(limits, "MAX_NODES", 100)
    monkeypatch.setattr(limits, "MAX_COEFFICIENTS", 150)
    first, second = np.random.default_rng(0).normal(size=(2, 10, 10))
    first @ x
    with pytest.raises(hg.ModelError, match="limit of 150"):
        second @ x
    with pytest.raises(hg.ModelError, match="limit of 100"):
        [x + shift for shift in range(1, 20)]


def test_a_distribution_of_listed_values_can_be_drawn():
    game = hg.Game()
    w = game.random("w", stats.rv_discrete(values=([1, 2, 3, 4], [0.2, 0.5, 0, 0.3])))
    x = game.leader("x")
    game.minimize(x, (x - w**2) ** 2)
    result = hg.solve(game, rng=0)
    assert result[x] == pytest.approx(0.2 + 0.5 * 4 + 0.3 * 16)
    assert set(result.sample(w, 100, rng=0)) == {1, 2, 4}


@pytest.mark.parametrize(
    ("pair", "warns"),
    [
        ("frame.a.to_numpy(), frame.b.values", True),
        ("frame.a, frame.b.to_numpy()", True),
        ("frame.a[:2], frame.b[:2]", True),
        ("frame[frame.a > 0].a, frame[frame.a > 0].b", True),
        ("fortran[:, 0], fortran[:, 2]", True),
        ("fortran[::3, 0], fortran[::3, 1:]", True),
        ("array[::-1, 0], array[::-1, 1]", True),
        ("fortran[:2, 0], fortran[2:, 0]", False),
        ("fortran[:2, 0], fortran[2:, 1]", False),
        ("array[:2], array[2:]", False),
        ("array[::2, 0], array[1::2, 0]", False),
        ("frame.a[:2], frame.a[2:]", False),
    ],
)
def test_columns_are_recognised_in_any_layout(pair, warns, recwarn):
    array = np.arange(12.0).reshape(4, 3).copy()
    frame = pd.DataFrame(array, columns=list("abc"))
    first, second = eval(pair, {"array": array, "fortran": array.copy("F"), "frame": frame})
    game = hg.Game()
    game.scenarios("first", first)
    game.scenarios("second", second)
    assert len(recwarn) == warns


@pytest.mark.parametrize(
    "key",
    [
        np.array(["c", "a"]),
        pd.Index(["c", "a"]).values,
        pd.Series(["a", "b"]),
        slice("a", "b"),
        slice("c", "a", -1),
        slice(None, "b"),
        np.array([True, False, True]),
    ],
)
def test_selections_of_columns_match_pandas_and_keep_their_names(key):
    frame = pd.DataFrame({"a": [10.0], "b": [20.0], "c": [30.0]})
    row = hg.Game().scenarios("row", frame)
    at = (row, [10, 20, 30])
    np.testing.assert_array_equal(value_of(row[key], at), frame.loc[0, key])
    assert value_of(row[key]["a"], at) == 10


@pytest.mark.parametrize("key", [np.array(["z"]), slice("a", "z"), 2031, 1.5])
def test_unknown_columns_are_named(key):
    row = hg.Game().scenarios("row", pd.DataFrame({"a": [1], 2030: [2]}))
    with pytest.raises(hg.ModelError, match="no column named"):
        row[key]
    with pytest.raises(hg.ModelError, match="no label named"):
        (2 * row).loc[key]


@pytest.mark.parametrize("bound", [None, [0, None]])
def test_none_as_a_bound_names_infinity(bound):
    with pytest.raises(hg.ModelError, match=r"lower bound of 'x'.*None.*-np\.inf"):
        hg.Game().leader("x", 2, lower=bound)
