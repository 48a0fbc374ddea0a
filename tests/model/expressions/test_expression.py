"""Expressions against NumPy: the same formula is run on expressions and on numbers."""

import math

import numpy as np
import pandas as pd
import pytest
from graph_reference import value_of
from scipy import sparse, special

import hiergames as hg
from hiergames._graph.operations import LINEAR

rng = np.random.default_rng(0)
V, M, S = rng.uniform(0.5, 2, 3), rng.uniform(0.5, 2, (2, 3)), 1.3
A, B = rng.normal(size=(4, 3)) * [1, 0, 1], rng.normal(size=(2, 3, 3))
KNOTS = [0.6, 0.9, 1.2, 1.6]
NAMES = {"np": np, "pd": pd, "sparse": sparse, "A": A, "B": B, "c": rng.uniform(0.5, 2, 3)}
NAMES |= {"special": special, "KNOTS": KNOTS}
FORMULAS = """
np.sin(v); np.cos(m); np.tan(s); np.arctan(v); special.expit(-40 * v); np.sin([s, v[0]]) @ m
special.xlogy(v, m); special.xlogy([0, 1, 2], v); special.xlogy(v - v, v - 9); special.xlogy(v, c)
np.polyval([2, -1, 0, 3], m); np.polyval(v, s); np.polyval(m, c); np.polyval([], v) + v
np.interp(m, KNOTS, [1, 3, 2, 5]); np.interp(c, KNOTS[:3], v); np.interp(s, KNOTS[1:], v)
np.interp(v, [1], [4]); np.interp(x=v, xp=KNOTS, fp=[0, 1, 1, 2], left=0, right=2)
m.std(); m.var(1, None, None, 1, True); m.copy(); np.copy(m); m.sum(0, float); np.sum(a=m, axis=1)
np.sum(m, 1, None, None, True); np.max(m, 1, None, True); m.max(1, initial=1.5)
v[:0].min(initial=2)
np.tensordot(m, B[:, :, 0], np.int64(2)); np.vstack(tup=[v, c]); np.atleast_2d(v, c)[1] + v
np.average(m, (1, 0), A[:3, :2] + 9, keepdims=True); np.average(m, 0, c[:2], keepdims=True)
v[None].ravel('K'); np.ravel(m, 'F'); m.cumsum(0, float); np.flip(m=m, axis=1)
v + m; 2 - v; c - m; m / v; 3 / v; v / c; v * m * s; -v; +v; abs(v - 1); np.float32(2) * v; True * v
v**2; v**3; v**4; v**0; v**-1; v**0.5; v**1.7; 2**v; v**m; v**c; np.power(c, v); [1, 2, 3] * v
np.exp(v); np.log(m); np.log1p(v); np.sqrt(v); np.square(v); np.tanh(v); np.negative(v)
np.expm1(v * 1e-12); np.log2(v); np.log10(v); np.exp2(v); np.reciprocal(v); np.hypot(v, c)
np.logaddexp(v * 900, m); np.maximum(v, m); np.minimum(1, v); np.minimum(v, [1, np.inf, 1])
np.clip(v, 0.8, 1.2); np.clip(v, None, 1); np.clip(v, -np.inf, s); v.clip(1); np.clip(c, 0, v)
m.sum(); m.sum(0); m.sum(axis=-1, keepdims=True); np.sum(m, (0, 1)); np.sum(v, dtype=float); s.sum()
m.mean(1); np.mean(m); np.prod(m, 1); v.prod(); np.max(m, 0); m.min(); np.amax(v); v[:0].sum()
np.max(np.where([True, False, True], v, -np.inf)); np.add.reduce(m); np.maximum.reduce(m, axis=1)
np.var(m, axis=1); np.std(v, ddof=1); np.average(m, axis=1, weights=c); np.average(c, weights=v)
np.cumsum(m); m.cumsum(1); np.cumsum(m, axis=0); np.cumprod(v); np.diff(v); np.diff(m, 2)
np.diff(m, axis=0); np.diff(v, prepend=0); np.diff(m, prepend=s, append=1); np.diff(v, 0)
A @ v; v @ A.T; m @ v; v @ v; m @ m.T; A @ m.T; m @ A.T; B @ v; v @ B; m @ B; B @ m.T; c @ v
m[:, None, :] @ B; A.tolist() @ v; np.dot(A, v); v.dot(c); np.dot(s, v); np.dot(m, B); A.dot(v)
np.matmul(A, v); np.inner(m, A); np.vdot(m, m); np.tensordot(m, B); np.tensordot(B, v, (1, 0))
np.outer(v, c); np.outer(m, v); np.subtract.outer(v, c); np.kron(m, A); np.trace(m)
np.einsum('ij,j->i', m, v); np.einsum('ij,kj', m, A); np.einsum('kii,k', B, v[:2])
np.einsum('i,kij,j->k', v, B, v); np.einsum('ij->ji', m); np.einsum('i,i', v, c)
m.T; m.reshape(3, 2); m.reshape((-1,)); m.reshape(6, order='F'); m.ravel(); m.T.flatten()
np.transpose(m); m.transpose(1, 0); m[None].squeeze(); np.roll(v, 1); np.flip(m); np.delete(v, 1)
m[1]; m[:, ::-1]; m[[1, 0], [2, 2]]; v[c > 1]; m[..., None]; v[-1]; s[None]; np.take(v, [2, 0])
np.stack([v, c]); np.stack([s, 2.0])
np.concatenate([v, [1, 2]]); np.vstack([m, v]); np.hstack([v, s])
np.column_stack([v, c]); np.append(v, 1); np.split(v, [1])[1]; np.stack(list(m), axis=1)
np.diag(v); np.diag(v, 1); np.diag(m)
np.tril(m); np.triu(v); np.tile(v, (2, 2)); np.repeat(m, 2, 1)
np.broadcast_to(v, (2, 3)); np.where(c > 1, v, 0); np.where([[1], [0]], c, v); np.zeros_like(v) + v
np.linalg.norm(v); np.linalg.norm(m); np.linalg.norm(v - 1, 1); np.linalg.norm(v - 1, np.inf)
np.linalg.norm(m, axis=1); np.linalg.norm(m, 1, 0, True)
np.linalg.norm(v, 3); np.linalg.norm(m, 'fro')
np.linalg.norm(m - 1, 1); np.linalg.norm(m - 1, np.inf); np.linalg.norm([s, v[0]])
s * (np.ma.array(c) * v); sum(v); sum(m)
v + [s, 1, v[0]]; [v, c] * m; np.array([s, 2 * s]) @ m; np.sum([s, v[1]])
np.exp([s, v[0]]) @ m; len(m) * m.size * m.ndim * v; np.shape(m)[1] * s
pd.Series(c) * v; v - pd.Series(c); pd.Series(c) / v
pd.Series(c) ** v; pd.Series(c) @ v; v @ pd.Series(c)
pd.DataFrame(A[:2]) * m; m + pd.DataFrame(A[:2]); v @ pd.DataFrame(A.T); np.maximum(pd.Series(c), v)
s * (pd.DataFrame(A) @ v); s + pd.DataFrame(A) @ m.T; (pd.DataFrame(A) @ v).sum()
np.maximum(np.stack(pd.DataFrame(A) @ v), 0)
sparse.csr_array(A) @ v; sparse.csc_matrix(A) @ m.T
v @ sparse.coo_array(A.T); m @ sparse.lil_matrix(A.T)
sparse.csr_matrix(A) * v; sparse.eye(3, dtype=int) @ v
sparse.csr_array(A[:2]) + m; m - sparse.csr_array(A[:2])
sparse.csr_array(A) * v; v * sparse.coo_array(A)
sparse.csr_matrix(A) * s; sparse.csr_array(A).dot(v)
"""


@pytest.fixture
def symbols():
    game = hg.Game()
    return {"v": game.leaders("v", 3), "m": game.follower("m", (2, 3)), "s": game.leader("s")}


@pytest.mark.parametrize(
    "formula", [f.strip() for f in FORMULAS.strip().replace("\n", ";").split(";")]
)
def test_agrees_with_numpy(formula, symbols):
    expected = eval(formula, {**NAMES, "v": V, "m": M, "s": np.float64(S)})
    expected = expected.toarray() if sparse.issparse(expected) else np.asarray(expected)
    built = eval(formula, {**NAMES, **symbols})
    if isinstance(built, np.ndarray):
        built = np.stack(list(built))
    assert type(built) is hg.Expression
    assert built.shape == expected.shape
    found = value_of(built, *zip(symbols.values(), (V, M, S), strict=True))
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-15 * abs(expected).max())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("1 if s > 0 else 2", "np.maximum"),
        ("max(s, 0)", "np.maximum"),
        ("bool(s)", "np.maximum"),
        ("0 <= s <= 1", "two calls"),
        ("math.exp(s)", "np.exp"),
        ("np.asarray(v, dtype=float)", "np.stack"),
        ("np.floor(v)", "np.floor does not work"),
        ("m.T.ravel('K')", "layout in memory"),
        ("np.reshape(m, 6, 'A')", "layout in memory"),
        ("v.mT", "swapaxes"),
        ("v.var(ddof=4)", "more than 3 entries"),
        ("v.std(ddof=1, correction=1)", "only one"),
        ("v.sum(dtype=int)", "dtype"),
        ("v.std(where=True)", "np.std.*where"),
        ("special.xlogy(v, [1, 0, 1])", "logarithm of 0"),
        ("np.interp(s, v, c)", "numbers for the knots"),
        ("np.interp(s, [0, 1, 1], c)", "1 follows 1"),
        ("np.interp(s, [0, 1], c)", "same length"),
        ("np.interp(s, [0, 1, 2], c, right=0)", "right=.*jump"),
        ("np.sort(v)", "np.sort does not work"),
        ("v // 2", "// or % does not work"),
        ("2 % v", "// or % does not work"),
        ("np.sum(v, where=True)", "np.sum.*where"),
        ("np.stack([v, v], dtype=int)", "dtype"),
        ("np.where(v > 0, v, 0)", "constant mask"),
        ("(v > 0) * v", "comparison is not a number"),
        ("v[v > 0]", "constant"),
        ("v['a']", "column names"),
        ("len(s)", "scalar"),
        ("v.__setitem__(0, 1)", "cannot be changed"),
        ("np.zeros(3).__iadd__(v)", r"a = a \+ x"),
        ("v + np.ones(4)", r"\(3,\) and \(4,\)"),
        ("v <= np.ones(4)", r"\(3,\) and \(4,\)"),
        ("m @ m", r"\(2, 3\) and \(2, 3\)"),
        ("v @ 2", "scalar"),
        ("v.sum(1)", "axis=1"),
        ("v.reshape(2, 2)", "reshape"),
        ("np.stack([v, s])", "np.stack"),
        ("np.einsum('ij', v)", "subscripts"),
        ("np.linalg.norm(m, 2)", "ord=2"),
        ("v + [1, np.nan, 2]", r"NaN\) at \[1\]"),
        ("v + [s, None, 2]", r"NaN\) at \[1\]"),
        ("v * np.inf", "infinite"),
        ("2 * np.stack([s, np.inf])", "infinite"),
        ("v * 1j", "complex"),
        ("v + 'a'", "text"),
        ("v + [v, 1]", "ragged"),
        ("v / [1, 0, 1]", r"divisor is 0 at \[1\]"),
        ("v * np.ma.array(c, mask=[0, 0, 1])", r"masked value at \[2\]"),
        ("v + np.ma.array(c, mask=[0, 0, 1]) * v", "masked"),
        ("sparse.csr_array([[1, np.nan, 0]]) @ v", r"NaN\) at \[0, 1\]"),
        ("sparse.csr_array([[1j, 0, 0]]) @ v", "complex"),
        ("pd.DataFrame(A) @ v <= 1", r"frame.to_numpy\(\) @ x"),
        ("pd.DataFrame(A) @ v == 1", r"frame.to_numpy\(\) @ x"),
        ("pd.DataFrame(A) @ v != np.ones(len(A))", r"frame.to_numpy\(\) @ x"),
        ("pd.DataFrame(A) @ m.T == 1", r"frame.to_numpy\(\) @ x"),
        ("np.maximum(pd.DataFrame(A) @ v, 0)", r"frame.to_numpy\(\) @ x"),
        ("np.maximum([s, s], 0)", "one expression with np.stack"),
        ("np.ma.array(c) <= v", "filled"),
        ("[s, s, s] == v", "np.stack"),
        ("v + hg.Game().leader('other')", "'other', which belongs to another game"),
    ],
)
def test_mistakes_name_the_remedy(formula, message, symbols):
    with pytest.raises(hg.ModelError, match=message):
        eval(formula, {**NAMES, **symbols, "math": math, "hg": hg})


def test_spellings_that_numpy_2_added(symbols):
    m = symbols["m"]
    np.testing.assert_array_equal(value_of(m.mT, (m, M)), M.T)
    assert value_of(m.std(correction=1), (m, M)) == pytest.approx(M.std(ddof=1))


def test_hashed_by_identity(symbols):
    v = symbols["v"]
    table = {v: "first", v + 0: "second"}
    assert len(table) == 2
    assert table[v] == "first"


def test_sparse_product_is_one_node_a_row_and_stays_sparse():
    x = hg.Game().leader("x", 20_000)
    matrix = sparse.eye(20_000) - 2 * sparse.eye(20_000, k=1)
    before = len(x._graph)
    product = matrix @ x
    assert len(x._graph) - before == 19_999
    assert product._graph.op[product._nodes[5]] is LINEAR
    assert product._graph.data[product._nodes[5]] == ((1.0, -2.0), 0.0)


def test_repr_is_a_formula(symbols):
    v, _, s = symbols.values()
    assert repr(np.exp(2 - v[0]) / (s * v[1])) == "Expression(exp(-v[0] + 2) / (v[1] * s))"
    assert repr((v[0] - s) ** 2) == "Expression((v[0] - s)**2)"


def test_a_lambda_simulator_is_named_by_its_line(symbols):
    assert "<lambda at line " in repr(hg.external(lambda s: s, symbols["s"]))
