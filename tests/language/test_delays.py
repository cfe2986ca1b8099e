"""Systems with exact delays, against closed forms and plain NumPy."""

import math
import pickle

import numpy as np
import pytest
from scipy.special import lambertw

import bmilang as bl
from bmilang.compiler.model import Model
from bmilang.compiler.program import compile_program

s, delay = bl.tf("s"), bl.delay
LOOPS = {
    "feedback": lambda L: bl.feedback(1, L),
    "quotient": lambda L: 1 / (1 + L),
    "complement": lambda L: 1 - L / (1 + L),
    "plant": lambda L: bl.mixed_sensitivity(L, 1).close(1.0),
}


@pytest.mark.parametrize("rate", [1e-4, 1e6])
@pytest.mark.parametrize("spelling", LOOPS)
def test_a_norm_in_any_units_and_spelling(spelling, rate):
    def loop(s, late):
        return (0.4 + 0.3 / s) * late / (s + 1)

    w = 1j * np.linspace(0.01, 5, 100_000)
    norm = bl.hinf_norm(LOOPS[spelling](loop(s / rate, bl.exp(-2 * s / rate))))
    assert norm.value == pytest.approx(abs(1 / (1 + loop(w, np.exp(-2 * w)))).max(), rel=1e-8)
    assert norm._is_proved({})


@pytest.mark.parametrize(
    ("system", "band", "norm"),
    [
        (1 - delay(2), None, 2),
        ((s + 1) * delay(1) / (s + 2), None, 1),
        (1 - delay(1), (0, 1), 2 * math.sin(0.5)),
        (1 / (1 + (0.5 + 0.3 / s + 0.3 * s) * delay(1) / (s + 1)), None, 1 / 0.7),
        (bl.feedback(1.5708 * delay(1) / s), None, math.inf),
        (bl.feedback(delay(0) / s), None, 1),
        (1 / (1 + 0.75 * delay(1) + 0.5 * delay(2)), None, math.inf),
    ],
)
def test_norms_with_closed_forms(system, band, norm):
    measure = bl.hinf_norm(system, band)
    assert measure.value == pytest.approx(norm, rel=1e-9)
    assert norm == math.inf or measure._is_proved({})


def test_a_peak_among_ripples_that_no_sweep_resolves():
    def response(s, late):
        return (1 + 0.9 * late) * 100 * s / (s**2 + 100 * s + 9e6)

    w = 1j * np.linspace(2990, 3010, 200_000)
    truth = abs(response(w, np.exp(-w))).max()
    assert bl.hinf_norm(response(s, delay(1))).value == pytest.approx(truth, rel=1e-8)


def test_h2_norms():
    closed = math.sqrt(math.cos(1) / (2 - 2 * math.sin(1)))
    assert bl.h2_norm(1 / (s + delay(1))).value == pytest.approx(closed, rel=1e-5)
    apart = bl.h2_norm(delay(1) / (s + 1) - delay(1.7) / (s + 1))
    assert apart.value == pytest.approx(math.sqrt(1 - math.exp(-0.7)), rel=1e-4)
    assert bl.h2_norm(delay(1)).value == math.inf


@pytest.mark.parametrize("seed", range(4))
def test_roots_are_those_of_the_lambert_function(seed):
    """x' = A x + B x(t - T), where A and B are triangular in the same basis."""
    rng = np.random.default_rng(seed)
    (A, B), V = np.triu(rng.standard_normal((2, 3, 3))), rng.standard_normal((3, 3))
    T, rate = rng.uniform(0.2, 3), 10 ** rng.uniform(-4, 6)
    a, b, branches = A.diagonal(), B.diagonal(), np.arange(-9, 10)[:, None]
    truth = (a + lambertw(b * T * np.exp(-a * T), branches) / T).ravel()
    A, B = (rate * V @ M @ np.linalg.inv(V) for M in (A, B))
    loop = bl.feedback(bl.StateSpace(A, np.eye(3), np.eye(3)), B * delay(T / rate), 1)
    found = loop.poles() / rate
    assert found.real == pytest.approx(np.sort(truth.real)[::-1][: len(found)], abs=1e-7)
    assert abs(found[:, None] - truth).min(axis=1).max() < 1e-7
    assert bl.spectral_abscissa(loop).value / rate == pytest.approx(truth.real.max(), abs=1e-8)


def test_an_unstable_root_far_beyond_the_first_approximant():
    G = bl.feedback(2 * s / (s**2 + s + 90_000) * delay(1))
    root = G.poles()[0]
    assert root.real > 0 and abs(root**2 + root + 90_000 + 2 * root * np.exp(-root)) < 1e-6
    assert bl.spectral_abscissa(G).value == pytest.approx(root.real)
    assert bl.hinf_norm(G).value == math.inf


def test_neutral_loops():
    assert bl.spectral_abscissa(1 / (1 + 0.5 * delay(2))).value == pytest.approx(math.log(0.5) / 2)
    k = bl.Variable(bounds=(2, 3))
    result = bl.Problem(bl.Minimize(bl.hinf_norm(bl.feedback(k * delay(1))))).solve(starts=1)
    assert not result.feasible and "not strongly stable" in result.message
    turning = bl.feedback(np.array([[0.6, 0.6], [-0.6, 0.6]]) * delay(1), np.eye(2))
    for measure in (bl.hinf_norm, bl.spectral_abscissa):
        with pytest.raises(bl.ModelError, match="neutral"):
            _ = measure(turning).value


@pytest.mark.parametrize(
    "measure", [bl.hinf_norm, bl.spectral_abscissa, lambda S: bl.h2_norm(S / (s + 2))]
)
def test_slopes_in_gains_and_in_the_delay(measure):
    k = bl.Variable(4, value=[0.3, 0.2, 0.7, 0.25])
    S = bl.feedback(1, (k[0] + k[1] / s) * delay(k[2]) * (1 / (s + 1) + k[3]))
    program = compile_program(Model(measure(S), ()))
    x, f = program.space.pack({k: k.value[:, None]}), program.objective
    differences = [(f.value(x + e) - f.value(x - e)) / 2e-6 for e in 1e-6 * np.eye(4)]
    assert f.local_model(x).gradient == pytest.approx(differences, abs=1e-4)
    assert f.confirm(x) == pytest.approx(f.value(x), rel=1e-9)


def test_step_responses():
    t = np.linspace(0, 6.3, 22)
    terms = [[-((k - x) ** k) / math.factorial(k) for k in range(1, int(x) + 1)] for x in t]
    found = bl.step_response(bl.feedback(delay(1) / s), t)
    assert found == pytest.approx(list(map(sum, terms)), abs=1e-5)
    assert bl.step_response(1 / (1 + 0.5 * delay(1)), [0.5, 1, 2.2]) == pytest.approx(
        [1, 0.5, 0.75]
    )


def test_a_hold_is_exact_for_any_delay():
    G = bl.bmat([[delay(0.25) / (s + 1), delay(0.13) / s * delay(0.5)], [delay(0.3), 0]])
    t = 0.1 * np.arange(20)
    truth = [[1 - np.exp(-np.maximum(t - 0.25, 0)), np.maximum(t - 0.63, 0)], [t > 0.29, 0 * t]]
    assert bl.step_response(bl.c2d(G, 0.1), t) == pytest.approx(np.array(truth), abs=1e-9)


def test_delays_in_sampled_time():
    lag, z = bl.tf(1, [1, -0.5], 0.1), np.exp(0.3j)
    assert (delay(0.3) * lag)(z) == pytest.approx(lag(z) / z**3)
    assert delay(0.3, dt=0.1)(z) == pytest.approx(z**-3)
    L = 0.05 * (z + 1) / (z - 1) / z**3
    assert bl.c2d(bl.feedback(delay(0.3) / s), 0.1, "tustin")(z) == pytest.approx(L / (1 + L))


def test_pade_of_a_system_and_other_everyday_uses():
    G = 1 / (s + delay(1))
    assert bl.spectral_abscissa(bl.pade(G, 6)).value == pytest.approx(lambertw(-1).real)
    assert bl.pade(bl.mixed_sensitivity(G, 1), 3).A.shape == (4, 4)
    assert pickle.loads(pickle.dumps(G))(1j) == G(1j) and "1 delays" in repr(G)
    assert bl.feedback(delay(1) / s)(0) == pytest.approx(1)
    weighted = bl.mixed_sensitivity(delay(1) / (s + 1), 1, None, s / 10).close(0.2)
    assert 1 < bl.hinf_norm(weighted).value < 1.2


@pytest.mark.parametrize(
    ("mistake", "advice"),
    [
        (lambda G: G.A, r"pade\(G, order\)"),
        (lambda G: bl.mixed_sensitivity(G, 1).B2, r"pade\(G, order\)"),
        (lambda G: bl.mu(G), r"pade\(G, order\)"),
        (lambda G: bl.c2d(G, 0.1), "in a loop"),
        (lambda G: bl.spectral_radius(G), "spectral_abscissa"),
        (lambda G: bl.pole_region(G, damping=0.5), "only decay"),
        (lambda G: bl.hinf_norm(1 / delay(1)), "not causal"),
        (lambda G: bl.exp(s), "future"),
        (lambda G: bl.exp(G), "must be a delay"),
        (lambda G: delay(-1), "from 0 up"),
        (lambda G: delay(bl.Uncertain(-1, 1)), "negative"),
        (lambda G: delay(0.25, dt=0.1), "whole number"),
    ],
)
def test_refusals_name_the_way_out(mistake, advice):
    with pytest.raises(bl.BmilangError, match=advice):
        mistake(bl.feedback(delay(1) / s))
