"""Attributes of variables, complex models and parameters."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bmilang as bl

RNG = np.random.default_rng(0)
M = RNG.normal(size=(3, 3))
Z = M + 1j * RNG.normal(size=(3, 3))


def clipped(S, sign):
    values, vectors = np.linalg.eigh((S + S.conj().T) / 2)
    return vectors * (values * (sign * values > 0)) @ vectors.conj().T


@pytest.mark.parametrize(
    ("flags", "nearest"),
    [
        ("PSD", clipped(M, 1)),
        ("NSD", clipped(M, -1)),
        ("nonneg", np.maximum(M, 0)),
        ("nonpos", np.minimum(M, 0)),
        ("diag", np.diag(M.diagonal())),
        ("skew", (M - M.T) / 2),
        ("complex", Z),
        ("hermitian", (Z + Z.conj().T) / 2),
        ("hermitian PSD", clipped(Z, 1)),
        ("complex symmetric", (Z + Z.T) / 2),
        ("complex diag", np.diag(Z.diagonal())),
    ],
)
def test_the_nearest_matrix_of_each_kind_survives_a_file(flags, nearest, tmp_path):
    X = bl.Variable((3, 3), name="X", **dict.fromkeys(flags.split(), True))
    problem = bl.Problem(bl.Minimize(bl.norm(X - Z, "fro")))
    result = problem.solve()
    assert problem.status == "optimal" and problem.value == result.value
    assert X.value == pytest.approx(nearest, abs=3e-3) and problem.variables()[0] is X
    result.save(tmp_path / "result.json")
    loaded = bl.load_result(tmp_path / "result.json")
    assert (loaded["X"] == X.value).all() and (loaded[X.H] == X.value.conj().T).all()
    assert problem.solve(warm_start=loaded).status == "optimal"


@settings(max_examples=10)
@given(st.integers(0, 1000))
def test_complex_algebra_is_numpys(seed):
    A, B, c = np.random.default_rng(seed).normal(size=(3, 3, 3, 2)) @ [1, 1j]
    X, s = bl.Variable((3, 3), complex=True, value=A), bl.Variable(complex=True, value=c[0, 0])
    H = A @ A.conj().T
    pairs = [
        (X @ B - X.H * s / (s + 2), A @ B - A.conj().T * c[0, 0] / (c[0, 0] + 2)),
        (bl.bmat([[M, X], ["*", 0]]), np.block([[M, A], [A.conj().T, 0 * M]])),
        (bl.he(X)[1, ::-1] ** 2, (A + A.conj().T)[1, ::-1] ** 2),
        (bl.kron(B, X.T).trace() + 1j, np.kron(B, A.T).trace() + 1j),
        (bl.inv(X) + bl.diag([s, 1, 2j]), np.linalg.inv(A) + np.diag([c[0, 0], 1, 2j])),
        (abs(X) + X.imag, abs(A) + A.imag),
        (bl.norm(X, "nuc") + bl.norm(X, 1), np.linalg.norm(A, "nuc") + np.linalg.norm(A, 1)),
        (bl.log_det(X @ X.H), np.linalg.slogdet(H)[1]),
        (bl.lambda_sum_largest(X @ X.H, 2), np.linalg.eigvalsh(H)[1:].sum()),
        (bl.matrix_frac(c[0], X @ X.H), c[0].conj() @ np.linalg.solve(H, c[0])),
        (bl.quad_form(X[0], H), A[0].conj() @ H @ A[0]),
    ]
    for ours, theirs in pairs:
        assert ours.value == pytest.approx(theirs)


def test_a_hermitian_inequality_has_cvxpys_value_and_the_multiplier_of_its_lagrangian():
    def model(m):
        P = m.Variable((3, 3), hermitian=True)
        A = Z - 4 * np.eye(3)
        return m.Problem(
            m.Minimize(m.real(m.trace(P))), [A.conj().T @ P + P @ A + np.eye(3) << 0]
        ), A

    (ours, A), (theirs, _) = model(bl), model(cp)
    assert ours.solve().value == pytest.approx(theirs.solve("CLARABEL"), rel=1e-6)
    dual = ours.constraints[0].dual_value
    assert A @ dual + dual @ A.conj().T == pytest.approx(-np.eye(3), abs=1e-5)


def test_a_complex_equality_fixes_both_parts():
    z = bl.Variable(2, complex=True)
    result = bl.Problem(bl.Minimize(bl.norm(z)), [Z[0, :2] @ z == 1j]).solve()
    assert result.value == pytest.approx(1 / np.linalg.norm(Z[0, :2]), rel=1e-6)


def test_a_psd_matrix_is_eliminated_from_the_lemma():
    k, P, t = bl.Variable(bounds=(0, 3)), bl.Variable((2, 2), PSD=True), bl.Variable()
    A, b = np.array([[-1, 1], [0, -1]]) - k * np.eye(2), np.array([[0], [1]])
    F = bl.bmat([[bl.he(P @ A), P @ b, b[::-1]], ["*", -t, 0], ["*", "*", -t]])
    result = bl.Problem(bl.Minimize(t), [F << 0]).solve(starts=2)
    assert result.eliminated and result.value == pytest.approx(1 / 16, rel=1e-3)


def test_a_parameter_is_a_constant_at_each_solve():
    A, t = bl.Parameter((2, 2), symmetric=True, name="A"), bl.Variable()
    scale = bl.Parameter(nonneg=True, value=2)
    problem = bl.Problem(bl.Minimize(t), [A << scale * t * bl.eye(2)])
    assert problem.value is None and [p.name for p in problem.parameters()] == ["A", scale.name]
    with pytest.raises(bl.ModelError, match="A has no value"):
        problem.solve()
    results = []
    for k in (1, 2, 3):
        A.value = [[1, k], [k, 1]]
        results.append(problem.solve())
        assert (problem.status, problem.value) == ("optimal", pytest.approx((1 + k) / 2, rel=1e-6))
        assert problem.constraints[0].dual_value == pytest.approx(np.full((2, 2), 0.25), abs=1e-4)
    assert results[0][A + t][0, 1] == pytest.approx(2) and list(results[0].values) == [t.name]
    with pytest.raises(bl.ModelError, match="sign"):
        scale.value = -1


def test_a_parameter_may_stand_in_a_system_and_weight_a_measure():
    k, pole, weight = bl.Variable(nonneg=True), bl.Parameter(), bl.Parameter()
    problem = bl.Problem(bl.Minimize(weight * bl.hinf_norm(bl.StateSpace(pole - k, 1, 1)) + k))
    for pole.value, weight.value in ((1, 4), (2, 9)):
        best = pole.value + 2 * weight.value**0.5
        assert problem.solve(starts=2).value == pytest.approx(best, rel=1e-5)


def test_a_sweep_compiles_once_and_agrees_with_cvxpy(monkeypatch):
    def model(m):
        x, weight, target = m.Variable(3, nonneg=True), m.Parameter(nonneg=True), m.Parameter(3)
        cost = m.norm(M @ x - target) + weight * m.norm(x - 0.2, 1)
        return m.Problem(m.Minimize(cost), [m.sum(x) == 1]), weight, target

    monkeypatch.setattr("bmilang.driver.routes.route.find_answer", None)
    models = model(bl), model(cp)
    for weight, *target in np.random.default_rng(1).uniform(0, 2, (5, 4)):
        for problem, own_weight, own_target in models:
            own_weight.value, own_target.value = weight, np.array(target)
            problem.solve()
        ours, theirs = (problem for problem, *_ in models)
        assert (ours.status, ours.value) == ("optimal", pytest.approx(theirs.value, rel=1e-6))
        assert ours.constraints[0].dual_value == pytest.approx(
            theirs.constraints[0].dual_value, abs=1e-3
        )


def test_a_sweep_sees_an_infeasible_value_and_a_new_constraint():
    x, low = bl.Variable(), bl.Parameter(value=0.5)
    problem = bl.Problem(bl.Minimize(x), [x >= low, x <= 1])
    assert problem.solve().value == pytest.approx(0.5)
    problem.constraints.append(x >= 0.75)
    assert problem.solve().value == pytest.approx(0.75)
    low.value = 2
    assert problem.solve().status == "infeasible"


def test_a_complex_model_with_a_parameter_can_be_reported(tmp_path):
    z, radius = bl.Variable(complex=True, name="z"), bl.Parameter(name="r", value=1)
    problem = bl.Problem(bl.Minimize(z.real + z.imag), [z * z.conj() <= radius])
    result = problem.solve()
    assert result["z"] == pytest.approx(-(1 + 1j) / 2**0.5, abs=1e-3)
    bl.write_report(tmp_path / "report.html", result, problem=problem)
    assert result.status in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert len(bl.to_sympy(problem).constraints[0].free_symbols) == 3
