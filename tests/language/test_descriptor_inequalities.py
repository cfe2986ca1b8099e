"""A matrix inequality may leave its symmetry to the equalities of its problem."""

import numpy as np
import pytest

import bmilang as bl

# With x2 = x1, the slow mode is at -1; T and U hide that form.
T, U = np.array([[1.0, 2], [0, 1]]), np.array([[1.0, 0], [3, 1]])
E, A = T @ np.diag([1.0, 0]) @ U, T @ np.array([[-2.0, 1], [1, -1]]) @ U


@pytest.mark.parametrize(
    "symmetry",
    [
        lambda P: E.T @ P == P.T @ E,
        lambda P: 3 * (P.T @ E - E.T @ P) == 0,
        lambda P: (E.T @ P)[0, 1] == (E.T @ P)[1, 0],
    ],
)
@pytest.mark.parametrize("decay", [0.9, 1.1])
def test_a_descriptor_system_is_admissible(symmetry, decay):
    P = bl.Variable((2, 2), name="P")
    constraints = [E.T @ P >> 0, symmetry(P), bl.he((A + decay * E).T @ P) << -np.eye(2)]
    result = bl.Problem(None, constraints).solve()
    assert result.feasible == (decay < 1)
    if result.feasible:
        X = E.T @ result[P]
        assert pytest.approx(X.T) == X and np.linalg.eigvalsh(X)[0] > -1e-7


def test_an_equality_that_was_made_before_serves_any_matrix():
    P = bl.Variable((2, 2), name="P")
    problem = bl.Problem(bl.Minimize(bl.trace(P)), [P == P.T, P >> np.eye(2)])
    assert problem.solve().value == pytest.approx(2)


def test_without_the_equality_it_is_refused():
    P = bl.Variable((2, 2), name="P")
    with pytest.raises(bl.ModelError, match="needs a symmetric matrix"):
        bl.Problem(None, [E.T @ P >> 0, P[0, 0] == 1]).solve()
    with pytest.raises(bl.ModelError, match="symmetric=True"):
        A.T @ P + P @ A << 0
