import numpy as np
import pytest

import bmilang as bl

S = 0.3 + 0.9j


def at(G):
    return G.to_control()(S, squeeze=False)


def ratio(num, den):
    return np.polyval(num, S) / np.polyval(den, S)


@pytest.mark.parametrize(
    ("num", "den"),
    [
        ([1], [1, 1]),
        ([2, 3, 4], [5, 6, 7]),
        ([0, 0, 1, 2], [0, 2, 0, 0]),
        ([3], [2]),
        ([0], [1, 1]),
    ],
)
def test_scalar_response(num, den):
    assert at(bl.tf(num, den)) == pytest.approx(ratio(num, den))


def test_coefficients_may_be_expressions():
    a, b = bl.Variable(value=2.0), bl.Variable(3, value=[3, 4, 5])
    assert at(bl.tf(b, [a, 1, a * a])) == pytest.approx(ratio([3, 4, 5], [2, 1, 4]))
    assert at(bl.zpk([-1], [-2, -3], a)) == pytest.approx(ratio([2, 2], [1, 5, 6]))
    np.testing.assert_allclose(
        at(bl.tf([[[a], [1]]], [1, a])), [[ratio([2], [1, 2]), ratio([1], [1, 2])]]
    )
    assert bl.tf([a], [1, a]).A.degree == 1


@pytest.mark.parametrize(
    ("num", "den", "states"),
    [
        ([[[87.8], [-86.4]], [[108.2], [-109.6]]], [[[75, 1]] * 2] * 2, 2),
        ([[[1], [1, 0]], [[2], [2, 0]], [[0], [1]]], [[[1, -1, 0]] * 2] * 3, 4),
        ([[[1], [1]]], [[[1, -1], [1, 0, -1]]], 2),
        ([[[1e-9], [1e6]]], [[[1, 1e-3], [1, 1e4]]], 2),
        ([[[1e-9], [1e6]], [[0], [1]]], [[[1, 1e-3], [1, 1e4]], [[1], [1, 1e4]]], 2),
        ([[[1], [1]]], [[[1, 1], [1, 1.0001]]], 2),
    ],
)
def test_a_matrix_has_no_duplicate_modes(num, den, states):
    G = bl.tf(num, den)
    expected = [list(map(ratio, *row)) for row in zip(num, den, strict=True)]
    np.testing.assert_allclose(at(G), expected, rtol=1e-6, atol=1e-18)
    assert G.nstates == states


def test_known_norms():
    G = bl.tf([1, -1.45, 0.475], [1, -1, 0.25], dt=1)
    assert bl.h2_norm(G).value == pytest.approx(1.12694277, abs=1e-8)
    pairs = [-7.28256 + 7.11499j, -1.52687 + 1.25941j], [-5.29785 + 6.14632j, -1.47953 + 1.23766j]
    zeros = [-101.478, -48.9122, -7.96322, -0.711494, *pairs[0], *np.conj(pairs[0])]
    poles = [-101.323, -49.5106, -20, -11.8245, -10.6044, -0.623509, -0.274362]
    P = bl.zpk(zeros, [*poles, *pairs[1], *np.conj(pairs[1])], 704.639)
    sensitivity = bl.feedback(1, P * bl.tf([0.6, 0.3], [1, 0]))
    assert bl.hinf_norm(sensitivity).value == pytest.approx(1.3056102, abs=1e-6)


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda: bl.hinf_norm(bl.tf([1, 0], [1])), "improper.*fast pole"),
        (lambda: bl.tf([1, 0], [1], dt=1).poles(), "improper.*delay"),
        (lambda: bl.tf([1], [0, 0]), "denominator is zero"),
        (lambda: bl.tf([np.nan], [1]), "NaN"),
        (lambda: bl.tf("s", [1]), r'tf\("s"\)'),
        (lambda: bl.tf(["one"], [1]), "numbers"),
        (lambda: bl.tf([[[1], [1]]], [[[1, 1]]]), "1×2 tables"),
        (lambda: bl.zpk([], [1j], 1), "conjugate pairs"),
        (lambda: bl.zpk([], [bl.Variable()], [[1, 2]]), "use tf"),
    ],
)
def test_mistakes_are_named(mistake, cause):
    with pytest.raises(bl.InputError, match=cause):
        mistake()
