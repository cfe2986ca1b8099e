"""Loops around measured responses, against the models that the samples were taken from."""

import warnings

import numpy as np
import pytest

import bmilang as bl
from bmilang.language.measures.poles import instability

pytestmark = pytest.mark.filterwarnings("error::bmilang.errors.ModelWarning")

s = bl.tf("s")
W = np.geomspace(1e-3, 1e3, 500)


def is_stable(G, K):
    """The count itself, even so near the edge that it comes with a warning."""
    with warnings.catch_warnings(action="ignore", category=bl.ModelWarning):
        return instability(bl.feedback(G, K)).value < 0


def sensitivity(G, K):
    return bl.hinf_norm(bl.feedback(np.eye(G.noutputs), G * K))


def test_it_gives_back_its_samples_and_nothing_outside():
    model = bl.bmat([[1 / s / (s + 1), 2 / s], [1 / (s + 3), 1 / (s + 2)]])
    G = bl.frd(model(1j * W[::-1]), W[::-1] / (2 * np.pi), unit="Hz", integrators=1)
    np.testing.assert_allclose(G.omega, W)
    np.testing.assert_allclose(G(1j * W), G.response, rtol=1e-7)
    np.testing.assert_allclose(G(-0.37j), model(-0.37j), rtol=1e-3)
    for point in (0, 2e3j, 1 + 1j):
        with pytest.raises(bl.InputError, match="known only at 1j"):
            G(point)
    for needs_a_model in (lambda: G.A, G.poles, lambda: bl.spectral_abscissa(G)):
        with pytest.raises(bl.ModelError, match="measured response"):
            needs_a_model()


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((W, 1 / (1 + 1j * W)), {}, r"frd\(response, omega\)"),
        ((np.ones((500, 2, 2)), W), {}, "moveaxis"),
        ((np.ones(3), [1, 2, 2]), {}, "there twice"),
        ((np.ones(4), [-1, 1, 2, 3]), {}, "no negative"),
        (([1, np.nan, 1], [1, 2, 3]), {}, "NaN or inf at sample 1"),
        ((["a", "b", "c"], [1, 2, 3]), {}, "array of numbers"),
        ((np.ones(500), W, 0.1), {}, "beyond π/dt"),
        ((np.ones(500),), {}, "Give frd"),
        ((np.ones(500), W), {"unit": "mhz"}, "no unit of frequency"),
        ((np.ones(500), W), {"integrators": -1}, "give their number"),
        ((1 / (s + 1) ** 3, W), {"stabilised_by": 20}, "cannot stabilise any plant"),
        ((1 / (s - 1), W), {"stabilised_by": 2, "unstable_poles": 2}, "2 unstable poles"),
    ],
)
def test_bad_input_is_named(arguments, options, message):
    with pytest.raises(bl.InputError, match=message):
        bl.frd(*arguments, **options)


def test_python_control_data():
    control = pytest.importorskip("control")
    G = bl.frd(control.frd(control.tf(1, [1, -0.5], 0.1), np.linspace(0.01, 31, 200)))
    assert G.dt == 0.1
    assert G(np.exp(0.1j * 31)) == pytest.approx(1 / (np.exp(3.1j) - 0.5))


@pytest.mark.parametrize("seed", range(24))
def test_the_winding_agrees_with_the_poles(seed):
    rng = np.random.default_rng(seed)
    (p, m), dt = rng.integers(1, 4, 2), 0.1 * (seed % 4 == 0)
    rate, gain = (1.0 if dt else 10 ** rng.uniform(-4, 6)), 10 ** rng.uniform(-6, 6)
    A = (rng.normal(size=(3, 3)) - (1 + seed % 2) * np.eye(3)) * rate
    model = bl.StateSpace(A, rate * rng.normal(size=(3, m)), gain * rng.normal(size=(p, 3)))
    unstable = int((model.poles().real > 0).sum())
    model = bl.c2d(model, dt) if dt else model
    w = np.geomspace(1e-3, np.pi / dt, 500) if dt else rate * W
    G = bl.frd(model, w, unstable_poles=unstable)
    for _ in range(4):
        direct, integral = (
            rng.normal(size=(2, m, p)) * 10 ** rng.uniform([-1, -6], 0)[:, None, None]
        )
        K = (direct + integral * (rate / s) if p == m else direct * (rate / (s + rate))) / gain
        K = bl.c2d(K, dt, "tustin") if dt else K
        assert is_stable(G, K) == is_stable(model, K)


@pytest.mark.parametrize(
    ("model", "K", "counts"),
    [
        (1 / s**2, (3 * s + 1) / (0.1 * s + 1), {"integrators": 2}),
        (1 / s / (s - 1), (5 * s + 2) / (0.05 * s + 1), {"integrators": 1, "unstable_poles": 1}),
        (bl.delay(0.2) / (s - 1), 2 + 0.3 / s, {"unstable_poles": 1}),
        (
            np.array([[1, 1], [-1, 2]]) * bl.append(1 / s / (s + 1) ** 2, 1 / (s + 1) ** 3),
            bl.StateSpace([], [], [], np.linalg.inv([[1, 1], [-1, 2]])),
            {"integrators": 1},
        ),
    ],
)
def test_integrators_and_unstable_poles_stated_or_from_a_known_loop(model, K, counts):
    for G in (bl.frd(model, W, **counts), bl.frd(model, W, stabilised_by=K)):
        for factor in (-1, 0.01, 0.3, 1, 3, 30):
            assert is_stable(G, factor * K) == is_stable(model, factor * K)
        assert sensitivity(G, K).value == pytest.approx(sensitivity(model, K).value, rel=2e-3)


def test_two_poles_that_cross_together_between_samples():
    G = bl.frd(bl.append(1 / (s + 1) ** 3, 1 / (s + 1) ** 3), W)
    assert is_stable(G, 7.97)
    assert not is_stable(G, 8.03)


def test_a_resonance_of_the_controller_between_samples_is_seen():
    model, at = 1 / (s + 1), np.sqrt(W[260] * W[261])
    G = bl.frd(model, W)
    resonator = 1e-4 * at**2 / (s**2 + 2e-5 * at * s + at**2)
    assert not is_stable(model, resonator)
    assert not is_stable(G, resonator)
    truth = sensitivity(model, -resonator).value
    assert sensitivity(G, -resonator).value == pytest.approx(truth, rel=0.01)


def test_an_exact_delay_beside_coarse_samples():
    model = 1 / (0.01 * s + 1) ** 2
    G = bl.frd(model, np.geomspace(1e-2, 1e5, 100))
    for gain, stable in ((0.9, True), (1.2, False)):
        assert is_stable(G * bl.delay(3.0), gain) == stable


@pytest.mark.parametrize(
    ("model", "w", "K", "doubt"),
    [
        (1 / (s + 1) ** 3, np.geomspace(0.01, 100, 14), 6, "too sparse"),
        (1 / (s + 1) ** 3, np.geomspace(0.01, 1, 100), 6, "end too soon"),
        (1 / (s + 1), np.geomspace(1.2, 100, 100), 1 / s, "start too late"),
        (1 / (s - 1), W, 2, "1 more unstable poles"),
    ],
)
def test_samples_that_cannot_tell_say_so(model, w, K, doubt):
    with warnings.catch_warnings(action="ignore"):
        G = bl.frd(model, w)
    assert doubt in bl.check(bl.mixed_sensitivity(G, 1), K).warning
    with pytest.warns(bl.ModelWarning, match=doubt):
        assert bl.hinf_norm(bl.feedback(1, G * K)).value > 0


def test_an_integrator_that_was_not_stated_is_noticed():
    with pytest.warns(bl.ModelWarning, match="40 dB a decade"):
        G = bl.frd(1 / s**2, W)
    assert "start too late" in bl.check(bl.mixed_sensitivity(G, 1), -1).warning


def test_a_search_keeps_its_crossover_within_the_band():
    model, k = 1 / (s + 1) ** 3, bl.Variable(value=0.5)
    G = bl.frd(model, np.geomspace(0.01, 0.7, 100))
    with pytest.warns(bl.ModelWarning, match="end too soon"):
        result = bl.Problem(bl.Minimize(sensitivity(G, k))).solve(starts=1)
    assert (result.status, result.check) == ("feasible", "sampled")
    assert is_stable(model, result[k])


@pytest.mark.parametrize(("derivative", "best"), [(0, 11.54), (1, 48.25)])
def test_the_largest_integral_gain_for_heat_conduction(derivative, best):
    """Hast, Åström, Bernhardsson and Boyd, PID design by convex-concave optimization."""
    w = np.geomspace(1e-2, 1e3, 800)
    G, (kp, ki, kd) = (
        bl.frd(np.exp(-np.sqrt(1j * w)), w),
        (bl.Variable(value=0.1) for _ in range(3)),
    )
    L = G * (kp + ki / s + kd * s if derivative else kp + ki / s)
    limits = [bl.hinf_norm(bl.feedback(1, L)) <= 1.4, bl.hinf_norm(bl.feedback(L)) <= 1.4]
    result = bl.Problem(bl.Maximize(ki), limits).solve(starts=1)
    assert (result.value, result.check) == (pytest.approx(best, abs=0.02), "sampled")
    z = 1j * np.geomspace(1e-3, 1e4, 20_000)
    gains = result[kp] + result[ki] / z + (result[kd] * z if derivative else 0)
    assert abs(1 + np.exp(-np.sqrt(z)) * gains).min() > 1 / 1.401
