"""The rule for labels, in every operation: shuffled labelled data against NumPy in one order."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from graph_reference import value_of
from scipy import sparse

import hiergames as hg
from hiergames._model.expressions.expression import FUNCTIONS
from hiergames._model.expressions.labelled_functions import _function_rules

P, H = pd.Index(["Alder", "Birch", "Cedar"], name="plant"), pd.Index(["day", "night"], name="hour")
rng = np.random.default_rng(0)
V, C, M, D = (rng.uniform(0.5, 2, shape) for shape in [3, 3, (2, 3), (2, 3)])
Q = rng.uniform(0.5, 2, (3, 3))

# v is keyed by plant, and m by hour and plant. u and n are the same in another order. c, d and q
# are labelled data. After the colon are the outcome's axes: p plants, h hours, - neither.
FORMULAS = """
v + c: p; c - v: p; v * u: p; c / v: p; v ** c: p; m - c: hp; d * m: hp; m / n: hp; m * u: hp
np.maximum(c, v): p; np.minimum(m, d): hp; np.hypot(v, c): p; np.logaddexp(v, c): p; -v: p
np.exp(u) * v: p; np.clip(v, c, 2 * c): p; v.clip(max=c): p; np.where(c > 1, v, u): p
v @ c:; c @ v:; d @ v: h; m @ c: h; v @ d.T: h; m @ q: hp; m @ n.T: hh; v @ u:; v.dot(c):
np.dot(d, v): h; np.dot(c, m.T): h; np.inner(m, d): hh; np.vdot(m, d):; np.outer(v, c): pp
np.stack(d @ v) * m[:, 0]: h; np.stack(n) * m: hp
np.tensordot(m, d):; np.tensordot(m, d, (0, 0)): pp; np.subtract.outer(v, u): pp
np.einsum('ij,j->i', m, c): h; np.einsum('ij,ik', m, d): pp; np.einsum('ii,i->i', q, v): p
m.sum(0) * c: p; n.sum(axis=1): h; m.max(1): h; np.mean(n, 0): p; np.var(m, axis=0): p
m.sum(1, keepdims=True) * n: hp; np.linalg.norm(n, axis=0): p; np.add.reduce(n): p; sum(n) * v: p
np.average(v, weights=c):; np.average(m, axis=1, weights=c): h; np.average(m, weights=d):
m.T * d.T: ph; np.transpose(n): ph; n.mT: ph; np.swapaxes(n, 0, 1): ph; np.moveaxis(n, 0, 1): ph
u[:, None] - v: pp; u.reshape(-1, 1) * q: pp; u[None].squeeze(): p; u.ravel() * c: p; u.copy(): p
np.expand_dims(u, 0) * m: hp; np.atleast_2d(u): -p; np.broadcast_to(u, (2, 3)): -p; u[...]: p
np.tile(u, (2, 1)): -p; np.repeat(u[None], 2, 0): -p; np.diag(u): pp; m[1] * c: p; m[:, 2]: h
np.diag(np.outer(v, u)): p; np.trace(np.outer(v, u)):; np.diagonal(np.outer(v, c)): p
np.stack([v, u, c]): -p; np.stack([v, c], axis=1): p-; np.vstack([m, u]): -p; v + [u, c]: -p
np.column_stack([v, c]): p-; np.concatenate([u[None], v[None]]): -p; np.dstack([m, n]): hp-
np.hstack([v[:, None], u[:, None]]): p-; np.append(v[None], [c], 0): -p
np.concatenate([v[:1], v[1:]]) * c: p; np.hstack(np.split(u, 3)) * c: p; sparse.eye(3) @ v: -
np.cumsum(v) * c: p; np.roll(v, 1) * c: p; np.diff(v, prepend=0) * c: p; np.diff(m, axis=0) * c: -p
np.polyval([1, 2, 3], u) * c: p; np.interp(u, [0, 3], [1, 5]) * c: p
"""
CASES = [case.strip().rsplit(":", 1) for case in FORMULAS.strip().replace("\n", ";").split(";")]


def shuffled(data, rng):
    for axis in range(data.ndim):
        data = data.take(rng.permutation(data.shape[axis]), axis=axis)
    return data


def labelled_data(rng):
    data = {"c": pd.Series(C, P), "d": pd.DataFrame(D, H, P), "q": pd.DataFrame(Q, P, P)}
    return {name: shuffled(value, rng) for name, value in data.items()}


def keyed_symbols():
    game = hg.Game()
    v, m = game.leaders("v", P), game.follower("m", (H, P))
    return {"v": v, "m": m, "u": v.loc[P[[2, 0, 1]]], "n": m.loc[H[::-1], P[[1, 2, 0]]]}


@pytest.mark.parametrize(("formula", "axes"), CASES)
def test_shuffling_changes_nothing(formula, axes):
    plain = {"v": V, "u": V, "m": M, "n": M, "c": C, "d": D, "q": Q}
    expected = eval(formula, {"np": np, "sparse": sparse, **plain})
    symbols = keyed_symbols()
    for seed in range(3):
        data = labelled_data(np.random.default_rng(seed))
        built = eval(formula, {"np": np, "sparse": sparse, **symbols, **data})
        if isinstance(built, pd.Series):
            built = symbols["m"][:, 0] * 0 + built
        found = value_of(built, (symbols["v"], V), (symbols["m"], M))
        for k, letter in enumerate(axes.strip()):
            if letter != "-":
                found = found.take(built.labels[k].get_indexer({"p": P, "h": H}[letter]), axis=k)
        np.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.parametrize(
    "formula",
    [
        f
        for f, _ in CASES
        if {"c", "d"} & {*compile(f, "", "eval").co_names}
        and "outer" not in f
        and "d, (0" not in f
        and "ik" not in f
    ],
)
def test_a_dropped_or_misspelled_label_is_named(formula):
    symbols, data = keyed_symbols(), labelled_data(np.random.default_rng(0))
    for change, named in [
        (lambda table, axis: table.drop("Birch", axis=axis), "Missing: 'Birch'"),
        (
            lambda table, axis: table.rename({"Birch": "Brich"}, axis=axis),
            "'Brich' meant to be 'Bi",
        ),
    ]:
        spoiled = {name: change(table, table.ndim - 1) for name, table in data.items()}
        with pytest.raises(hg.ModelError, match=named):
            eval(formula, {"np": np, **symbols, **spoiled})


def test_every_function_has_a_rule():
    assert [function.__name__ for function in FUNCTIONS.keys() - _function_rules().keys()] == []


def test_the_left_keyed_axis_leads_and_a_plain_array_goes_by_position():
    v, _, u, _ = keyed_symbols().values()
    assert (u * v).labels[0].tolist() == ["Cedar", "Alder", "Birch"]
    assert (pd.Series(C, P) * u).labels[0].tolist() == ["Cedar", "Alder", "Birch"]
    np.testing.assert_allclose(value_of(u * C, (v, V)), V[[2, 0, 1]] * C)


def test_without_keys_position_decides_with_a_warning():
    game = hg.Game()
    cost, x = game.parameter("cost", pd.Series(C, P)), game.leaders("x", 3)
    with pytest.warns(
        hg.LabelWarning, match="position 0, 'Alder' meets 'Cedar'.*pandas Index"
    ) as w:
        product = cost * pd.Series(V, P[::-1])
    assert w[0].filename == __file__
    np.testing.assert_allclose(value_of(product, (cost, C)), C * V)
    game.maximize(x, cost * x - x**2)
    with pytest.warns(hg.LabelWarning, match="through 'x'"):
        game.constrain(x, 2 * x <= pd.Series(V, P[::-1]))


def test_row_numbers_count_only_against_keys():
    game = hg.Game()
    first, second = pd.Series([1.0, 2.0, 3.0], [7, 8, 9]), pd.Series([30.0, 20.0, 10.0], [9, 8, 7])
    p, x = game.parameter("p", first), game.leader("x", first.index)
    mixed = p + second
    np.testing.assert_allclose(value_of(p[0] * second * x, (p, first), (x, 1.0)), [10, 20, 30])
    with pytest.warns(hg.LabelWarning, match="7 meets 9"):
        mixed * x
    with pytest.raises(hg.ModelError, match="index_col"):
        game.leader("y", P) * pd.Series(C)


def test_an_axis_of_one_label_keeps_it():
    x = hg.Game().leader("x", (pd.Index(["only"]), P))
    for kept in (x.T.T, x[:, 1:], x.sum(1), x.reshape(1, 3), np.flip(x, 1)):
        assert kept.labels[0].tolist() == ["only"]
    with pytest.raises(hg.ModelError, match="Extra: 'other'"):
        x.sum(1) * pd.Series({"only": 1, "other": 2})


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("m.T * c", "labels of another axis"),
        ("c @ m.T", "np.dot"),
        ("v[1:] - v[:-1]", "np.asarray"),
        ("v.loc[['Alder', 'Alder', 'Birch']] * v", "Repeated: 'Alder'"),
        ("xr.DataArray(c) * v", "DataArray on the right"),
        ("xr.DataArray(C) <= v", "DataArray on the right"),
        ("pd.Series(v, P)", "by position"),
        ("d.mul(m[:, 0], axis=0)", "by position"),
        ("v * pd.concat([c, pd.Series({'BIRCH ': 1})])", "'BIRCH ' meant to be 'Birch'"),
        ("np.sum([v, u], axis=0)", "np.stack"),
        ("v * d.to_xarray()", "Dataset"),
        ("np.quantile(v, 0.9)", "over scenarios"),
        ("v['Aldr']", "Did you mean 'Alder'"),
        ("hg.Game().leader('x', pd.Index(['a', 'a']))", "repeats 'a'"),
        ("hg.Game().leader('x', pd.Index(['a', None]))", "missing label"),
        ("hg.Game().leaders('x', c)", r"\.index"),
        ("hg.Game().leader('x', pd.Index([1, 2])) * pd.Series({'1': 1, '2': 2})", "one type"),
    ],
)
def test_what_cannot_be_aligned_is_refused(formula, message):
    names = {**globals(), **keyed_symbols(), **labelled_data(np.random.default_rng(0))}
    with pytest.raises(hg.ModelError, match=message):
        eval(formula, names)


def test_polars_and_xarray_bring_their_labels():
    v, m, *_ = keyed_symbols().values()
    frame = pd.DataFrame(D, H, P).iloc[:, ::-1]
    for data in (pl.DataFrame(frame.to_dict("list")), xr.DataArray(frame.iloc[::-1])):
        np.testing.assert_allclose(value_of(m * data, (m, M)), M * D)
    square = hg.Game().leader("flow", (P.rename("from"), P.rename("to")))
    with pytest.warns(hg.LabelWarning, match="opposite orders"):
        square * xr.DataArray(Q, {"to": P.tolist(), "from": P.tolist()})
    np.testing.assert_allclose(value_of(v * pl.Series(C), (v, V)), V * C)


TIMES = pd.date_range("2025-01-01 22:00", periods=4, freq="h")
PAIRS = pd.MultiIndex.from_product([["a", "b"], [1, 2]])


@pytest.mark.parametrize(
    ("rows", "key"),
    [
        (P, np.s_["Birch"]),
        (P, np.s_["Birch", "night"]),
        (P, np.s_[["Cedar", "Alder"], ["night", "day"]]),
        (P, np.s_["Birch":, "day"]),
        (P, np.s_["Cedar":"Birch":-1]),
        (P, np.s_[pd.Series([True, False, False], P[::-1])]),
        (P, np.s_[:, [False, True]]),
        (pd.Index([2030, 2035, 2040]), np.s_[2031:2040, "day"]),
        (pd.Index([2, 1, 0]), np.s_[[0, 1]]),
        (TIMES, np.s_["2025-01-02"]),
        (TIMES, np.s_[TIMES[1]]),
        (TIMES, np.s_["2025-01-01 23:00":"2025-01-02 00:00"]),
        (PAIRS, np.s_["b"]),
        (PAIRS, np.s_[("b", 1), "day"]),
    ],
)
def test_loc_is_that_of_pandas(rows, key):
    frame = pd.DataFrame(np.arange(2.0 * len(rows)).reshape(-1, 2), rows, H)
    x, expected = hg.Game().leader("x", (rows, H)), frame.loc[key]
    np.testing.assert_array_equal(value_of(x.loc[key], (x, frame)), expected, strict=True)
    assert [a.tolist() for a in x.loc[key].labels] == [
        a.tolist() for a in getattr(expected, "axes", [])
    ]


def test_an_integer_that_could_be_a_label_warns():
    x = hg.Game().leader("x", pd.Index([1, 2, 3]))
    for key in (1, [1, 2]):
        with pytest.warns(hg.LabelWarning, match=r"e\.loc\[1\]"):
            x[key]


def test_years_are_never_positions():
    x = hg.Game().leader("x", pd.Index([2030, 2031]))
    assert value_of(x[2031] + 10 * x[0], (x, [1, 2])) == 12
    with pytest.warns(hg.LabelWarning, match=r"e\.loc\[2030:2031\]"):
        x[2030:2031]


def test_sum_by_and_at_are_those_of_pandas():
    _, m, *_ = keyed_symbols().values()
    firm = pd.Series({"Cedar": "Y", "Birch": "X", "Alder": "Y"}, name="firm")
    total, frame = m.sum_by(firm), pd.DataFrame(M, H, P)
    assert (total.labels[1].tolist(), total.labels[1].name) == (["Y", "X"], "firm")
    expected = frame.T.groupby(firm).sum().T
    np.testing.assert_allclose(value_of(total, (m, M)), expected[["Y", "X"]])
    assert total.at(firm).labels[1].equals(firm.index)
    np.testing.assert_allclose(value_of(total.at(firm), (m, M)), expected[firm])
    for wrong, message in [
        (lambda: m.sum_by(firm[:2]), "Missing: 'Alder'"),
        (lambda: m.sum_by(firm.where(firm == "Y")), "no value for 'Birch'"),
        (lambda: m.sum_by("firm"), "must be a Series"),
        (lambda: total.at(firm.replace("X", "Z")), "'Z'"),
    ]:
        with pytest.raises(hg.ModelError, match=message):
            wrong()
