"""Linear equalities are solved in any units, and a contradiction has a witness."""

import numpy as np
import pytest

import bmilang as bl
from bmilang.compiler.evidence.conflicts import ConflictingRows
from bmilang.numerics.linalg.elimination import reduce_system


def solve(objective, constraints):
    return bl.Problem(objective, constraints).solve(workers=1)


def test_a_capacitor_and_a_resistor_in_si_units():
    C, R = bl.Variable(), bl.Variable()
    result = solve(None, [C / 1e-9 + R / 1e3 == 3, C / 1e-9 - R / 1e3 == 1])
    assert result.feasible
    assert (result[C], result[R]) == pytest.approx((2e-9, 1e3), rel=1e-12, abs=0)


@pytest.mark.parametrize("unit", [1e-15, 1e-9, 1.0, 1e9])
@pytest.mark.parametrize("third", [4, 4.001])
def test_a_row_that_repeats_the_others_agrees_or_contradicts(unit, third):
    x, y = bl.Variable() / unit, bl.Variable() / 1e3
    result = solve(None, [x + y == 3, x - y == 1, unit * 2 * x == unit * third])
    assert result.feasible if third == 4 else result.status == "infeasible"


def test_rows_that_nearly_repeat_each_other_do_not_contradict():
    x, y = bl.Variable(), bl.Variable()
    result = solve(None, [x + y == 1, x + (1 + 2.0**-40) * y == 2])
    assert result.feasible and result[y] == pytest.approx(2.0**40)


def test_a_lyapunov_equation_whose_states_have_very_different_units():
    A, T = np.array([[-1.0, 2, 0], [0, -3, 1], [-1, 0, -2]]), np.diag([1e-6, 1, 1e6])
    plain = np.linalg.solve(np.kron(A.T, np.eye(3)) + np.kron(np.eye(3), A.T), -np.eye(3).ravel())
    P = bl.Variable((3, 3), symmetric=True)
    result = solve(None, [bl.he(P @ (np.linalg.inv(T) @ A @ T)) == -T @ T])
    assert result[P] == pytest.approx(T @ plain.reshape(3, 3) @ T, rel=1e-9, abs=0)


@pytest.mark.parametrize("seed", range(40))
def test_the_rank_does_not_depend_on_units(seed):
    rng = np.random.default_rng(seed)
    rank, spare = rng.integers(1, 6), rng.integers(1, 4, 2)
    left, right = (np.vstack([np.eye(rank), rng.integers(-3, 4, (more, rank))]) for more in spare)
    mixing = np.eye(rank) + np.triu(rng.integers(-2, 3, (rank, rank)), 1)
    E = left @ mixing @ right.T
    b = E @ rng.integers(-3, 4, E.shape[1])
    b[-1] += seed % 2
    rows, columns = (10 ** rng.uniform(-9, 9, size) for size in E.shape)
    system = rows[:, None] * np.column_stack([E * columns, b])
    found = reduce_system(system, abs(system))
    assert len(found.basic) == rank and (found.conflict is not None) == seed % 2


@pytest.mark.parametrize("seed", range(6))
def test_rows_that_repeat_each_other_to_twelve_digits_leave_their_freedom(seed):
    rng = np.random.default_rng(seed)
    E = rng.normal(size=(5, 2)) @ rng.normal(size=(2, 6))
    system = np.column_stack([E, E @ rng.normal(size=6)]) * (1 + 1e-12 * rng.normal(size=(5, 7)))
    found = reduce_system(system, abs(system))
    assert len(found.free) == 4 and found.conflict is None


def test_a_wrong_combination_of_rows_proves_nothing():
    x, y = bl.Variable(), bl.Variable()
    for slope, value in [(1.0, np.inf), (1 + 1e-12, -np.inf)]:
        zeros = (x + y - 1, x + slope * y - 2)
        assert ConflictingRows((x, y), zeros, np.array([1.0, -1.0])).value == value
