import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose

import bmilang as bl

rng = np.random.default_rng(0)
M, N, v, t = rng.standard_normal((3, 4)), rng.standard_normal((4, 4)), rng.standard_normal(4), 1.7

SAME_AS_NUMPY = [
    "M @ N", "M @ v", "v @ N", "v @ v", "M.T @ M - 2 * N", "t * M / 3", "M / t", "1 / t", "M * M",
    "M**3", "t**-2", "M**0", "-M + 1", "2 - M", "M + v", "M * v", "M[1]", "M[:, 2]", "M[-1, -1]",
    "M[::2, 1:]", "M[[0, 2]]", "M[[0, 1], [1, 3]]", "v[::-1]", "v[2]", "v[:, None]", "v.T @ N.T",
    "lib.trace(N)", "lib.sum(M)", "lib.sum(M, axis=0)", "lib.sum(M, axis=1)", "lib.diag(v)",
    "lib.diag(N)", "lib.kron(M, N)", "lib.kron(np.eye(2), N)", "lib.kron(v, v)",
    "lib.hstack([M, M @ N])", "lib.vstack([M, v])", "lib.hstack([v, t])", "np.ones((2, 3)) @ M",
    "np.float64(2) * M", "np.arange(4) - v", "sum([M, M, M])", "lib.reshape(M, -1)",
]  # fmt: skip


def variables():
    return {
        name: bl.Variable(np.shape(x), name=name, value=x)
        for name, x in zip("MNvt", (M, N, v, t), strict=True)
    }


@pytest.mark.parametrize("text", SAME_AS_NUMPY)
def test_expressions_follow_numpy(text):
    expected = eval(text, {"M": M, "N": N, "v": v, "t": t, "lib": np, "np": np})
    expression = eval(text, {**variables(), "lib": bl, "np": np})
    assert expression.shape == np.shape(expected)
    assert_allclose(expression.value, expected, atol=1e-12)
    assert repr(expression) and expression._repr_latex_().startswith("$")


@pytest.mark.parametrize(
    "kind", [scipy.sparse.csr_array, scipy.sparse.csc_matrix, scipy.sparse.coo_array]
)
def test_sparse_operands_work_on_either_side(kind):
    S, X = kind(np.triu(N)), variables()["N"]
    D = S.toarray()
    pairs = [
        (S @ X, D @ N),
        (X @ S, N @ D),
        (S + X, D + N),
        (S - X, D - N),
        (X - S, N - D),
        (S * X, D * N),
    ]
    for expression, expected in pairs:
        assert_allclose(expression.value, expected)
    assert isinstance(S <= X, bl.Constraint)
    assert isinstance(kind(np.eye(4)) << bl.he(X), bl.Constraint)


def test_bmat_fills_zeros_mirrors_and_scalars():
    x = variables()
    built = bl.bmat([[x["N"], x["M"].T, x["v"]], ["*", 0, None], ["*", "*", x["t"]]])
    column, zeros = v[:, None], np.zeros((3, 1))
    expected = np.block([[N, M.T, column], [M, np.zeros((3, 3)), zeros], [column.T, zeros.T, t]])
    assert_allclose(built.value, expected)
    assert_allclose(bl.block_diag(x["M"], x["t"]).value, scipy.linalg.block_diag(M, t))


def test_variables_keep_their_structure():
    P = bl.Variable((2, 2), symmetric=True, pattern=[[1, 0], [0, 1]], bounds=(0, None), name="P")
    assert P.value is None and (2 * P).value is None
    P.value = np.diag([1.0, 2.0])
    assert bl.trace(P).value == 3.0
    with pytest.raises(bl.ModelError, match=r"symmetry or pattern at \[0, 1\]"):
        P.value = np.ones((2, 2))


def test_printing_reads_like_the_model():
    plant = bl.load_plant("REA1")
    K, gamma = bl.Variable((2, 3), name="K"), bl.Variable(name="gamma")
    assert str(plant.close(K).A) == "A + B2 @ K @ C2"
    assert (
        gamma * plant.close(K).A.T
    )._repr_latex_() == r"$\gamma \, {\left(A + B_{2} \, K \, C_{2}\right)}^\top$"
    assert (
        bl.Variable(name=r"$\input{x}_")._repr_latex_() == r"$\mathrm{\$\backslash input\{x\}\_}$"
    )


def test_a_sum_of_ten_thousand_terms_needs_no_recursion():
    x, total = bl.Variable(10, name="x", value=np.arange(10.0)), 0
    for k in range(10_000):
        total = total + (k % 3) * x[k % 10]
    expected = np.bincount(np.arange(10_000) % 10, np.arange(10_000) % 3)
    assert_allclose(bl.Problem(bl.Minimize(total)).canonical().c, expected)
    assert pickle.loads(pickle.dumps(total)).value == expected @ x.value
    assert len(repr(total)) < 5000
