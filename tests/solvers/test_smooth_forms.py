"""The three forms of a smooth problem describe the same one."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bmilang as bl
from bmilang.compiler import linearisation
from bmilang.compiler.program import compile_program
from bmilang.numerics.sdp.cholesky import BorderedFactor
from bmilang.solvers.smooth import forms
from bmilang.solvers.smooth.factored import Factored
from bmilang.solvers.smooth.problem import Stacked
from bmilang.solvers.smooth.tabulated import Tabulated
from tests.judges import bounded_real


@pytest.fixture
def sample(monkeypatch):
    monkeypatch.setattr(linearisation, "_SMALL_BLOCK", 0)
    rng = np.random.default_rng(0)
    P, k = bl.Variable((3, 3), symmetric=True), bl.Variable(2, bounds=(-5, 7))
    A = rng.normal(size=(3, 3)) + k[0] * np.eye(3, k=1) + k[0] * k[1] * np.eye(3)
    constraints = [bl.strict(bl.he(P @ A) << 0), k * P[0, 0] <= 3, k[0] * P[1, 2] == 1]
    program = compile_program(bl.Problem(bl.Minimize(k[1] * bl.trace(P)), constraints)._model)
    plain, x = Stacked(program), rng.normal(size=program.space.size)
    Z = [M + M.mT for M in (rng.normal(size=G.shape) for G in plain.values(x).G)]
    return plain, x, Z, rng.normal(size=1)


@pytest.mark.parametrize("kind", [Tabulated, Factored])
def test_values_and_slopes_agree(sample, kind):
    plain, x, Z, y = sample
    form = kind(plain.program)
    for own, other in zip(
        *([t.f, *t.G, t.h] for t in (form.values(x), plain.values(x))), strict=True
    ):
        assert own == pytest.approx(other)
    own, other = form.derivatives(x), plain.derivatives(x)
    assert own.f == pytest.approx(other.f)
    assert own.pulled(Z, y)[0] == pytest.approx(other.pulled(Z, y)[0])


def test_hessians_agree(sample):
    plain, x, Z, y = sample
    H = plain.hessian(x, Z, y)
    assert Tabulated(plain.program).hessian(x, Z, y) == pytest.approx(H)
    product = Factored(plain.program).derivatives(x).hessian_product(Z, y)
    assert np.array([product(d) for d in np.eye(len(x))]) == pytest.approx(H, abs=1e-8)


def test_the_squares_are_the_hessian_of_a_convex_term():
    rng = np.random.default_rng(0)
    K, R, C = bl.Variable((2, 3)), np.array([[2, 1], [1, 3]]), rng.normal(size=(3, 4))
    program = compile_program(bl.Problem(None, [(K @ C).T @ R @ K @ C << np.eye(4)])._model)
    x, d, root = rng.normal(size=6), rng.normal(size=6), rng.normal(size=(1, 4, 4))
    Z, y = [root @ root.mT], np.zeros(0)
    change = program.space.point(d)[K]
    squares = Factored(program).derivatives(x).squares(Z, y)
    total = sum(np.sum((A.T @ change @ B) ** 2) for _, A, B in squares)
    assert total == pytest.approx(d @ Stacked(program).hessian(x, Z, y) @ d)


@given(st.integers(0, 2**32 - 1))
def test_a_bordered_factor_solves_its_system(seed):
    rng = np.random.default_rng(seed)
    apart, rows = rng.random(8) < 0.4, rng.normal(size=(12, 8))
    rows[:, apart] *= np.eye(12, apart.sum())
    M, B = rows.T @ rows + np.eye(8), rng.normal(size=(8, 2))
    factor = BorderedFactor(np.triu(M), apart)
    assert M @ factor.backward(factor.forward(B)) == pytest.approx(B)


@pytest.mark.parametrize("from_zero", [False, True])
def test_factored_steps_reach_the_least_norm(monkeypatch, from_zero):
    monkeypatch.setattr(forms, "_FEW_VARIABLES", 0)
    monkeypatch.setattr(forms, "_MOST_ENTRIES", 0)
    monkeypatch.setattr(linearisation, "_SMALL_BLOCK", 0)
    plant = bl.load_plant("PSM")
    start = {"P": 0 * np.eye(plant.nx)} if from_zero else None
    result = bounded_real(plant).solve("interior", starts=1, max_iterations=120, warm_start=start)
    assert result.value == pytest.approx(0.92024, rel=1e-3) and not result.failures
