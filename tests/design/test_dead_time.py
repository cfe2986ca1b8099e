"""Designs for plants with exact delays, judged on the true plant by plain NumPy."""

import numpy as np
import pytest

import bmilang as bl

s = bl.tf("s")


def unstable_roots(characteristic, degree):
    """By the phase along the axis, for a function that tends to s ** degree."""
    w = np.concatenate([np.linspace(0, 20, 200_001), np.geomspace(20, 1e5, 20_000)])
    phase = np.unwrap(np.angle(characteristic(1j * w)))
    return round(degree / 2 - (phase[-1] - phase[0]) / np.pi)


def test_the_least_abscissa_of_a_delayed_integrator():
    k = bl.Variable()
    abscissa = bl.spectral_abscissa(1 / (s + k * bl.exp(-s)))
    result = bl.Problem(bl.Minimize(abscissa)).solve(starts=4)
    assert result.value == pytest.approx(-1, abs=1e-3) and result.check == "proof"
    assert k.value == pytest.approx(1 / np.e, rel=1e-3)


def test_the_longest_delay_for_a_rate_of_decay():
    """The root -1/2 + jω of s + exp(-sT) has ω T = atan(2ω), and |s| = exp(T/2)."""
    T = bl.Variable(value=0.1, bounds=(0, 5))
    fast = bl.pole_region(bl.feedback(bl.delay(T) / s), decay=0.5) <= 0
    bl.Problem(bl.Maximize(T), [fast]).solve(starts=1)
    w = np.sqrt(np.exp(T.value) - 0.25)
    assert w * T.value == pytest.approx(np.arctan(2 * w), rel=1e-4)


def test_an_unstable_plant_is_stabilised_without_a_start():
    k = bl.Variable()
    result = bl.Problem(bl.Minimize(bl.hinf_norm(bl.feedback(k * bl.delay(0.8) / (s - 1))))).solve(
        starts=4
    )
    assert result.feasible and not unstable_roots(lambda s: s - 1 + k.value * np.exp(-0.8 * s), 1)


def smith_gain(late):
    """The highest gain of a Smith predictor under |S| ≤ 2.5, for a dead time that is 10% longer."""
    k, P = bl.Variable(value=0.5, bounds=(0, 200)), 1 / (s + 1)
    K = bl.feedback(k * (1 + 1 / s), P * (1 - late(1.0)))
    S = bl.feedback(1, late(1.1) / (s + 1) * K)
    result = bl.Problem(bl.Maximize(k), [bl.hinf_norm(S) <= 2.5]).solve(starts=1)
    return result, lambda s: s + k.value * (1 - np.exp(-s) + np.exp(-1.1 * s)), k.value


def test_a_smith_predictor_is_stable_on_the_true_plant():
    result, characteristic, k = smith_gain(bl.delay)
    assert result.feasible and result.check == "proof" and not unstable_roots(characteristic, 1)
    w = 1j * np.linspace(1e-3, 100, 400_000)
    peak = abs((w + k * (1 - np.exp(-w))) / characteristic(w)).max()
    assert peak == pytest.approx(2.5, rel=1e-4)


def test_a_result_that_leans_on_pade_has_a_warning():
    with pytest.warns(bl.ModelWarning, match="beyond its valid band.*not stable"):
        result, characteristic, _ = smith_gain(bl.pade)
    assert result.status == "feasible" and unstable_roots(characteristic, 1)


def test_the_worst_case_of_an_uncertain_delay():
    loop = bl.feedback(bl.delay(bl.Uncertain(0.8, 1.2)) / s)
    assert bl.robust_margin(loop) == pytest.approx((np.pi / 2 - 1) / 0.2, rel=1e-5)


def test_the_wood_berry_column():
    """Boyd, Hast and Åström, MIMO PID tuning via iterated LMI restriction, report 2.25."""
    gains = np.array([[12.8, -18.9], [6.6, -19.4]])
    lags, waits, eye = np.array([[16.7, 21], [10.9, 14.2]]), np.array([[1, 3], [7, 3]]), np.eye(2)
    rows = zip(gains, waits, lags, strict=True)
    G = bl.bmat(
        [[g * bl.delay(T) / (lag * s + 1) for g, T, lag in zip(*r, strict=True)] for r in rows]
    )
    C = bl.controllers.pid(2, 2, tau=0.3)
    KP, KI, KD = (C.parameters[name] for name in ("KP", "KI", "KD"))
    KP.value, KI.value, KD.value = 0 * eye, 0.01 * np.linalg.inv(gains), 0 * eye
    loops = [bl.feedback(eye, G * C), bl.feedback(G * C, eye), bl.feedback(C, G)]
    limits = [1.4, 1.4, 0.738]
    bounds = [bl.hinf_norm(T) <= limit for T, limit in zip(loops, limits, strict=True)]
    result = bl.Problem(bl.Minimize(bl.sigma_max(bl.inv(gains @ KI))), bounds).solve(starts=1)
    assert result.value <= 2.26 and result.check == "proof"

    def parts(w):
        w = w[:, None, None] + 1e-9
        K = KP.value + KI.value / w + KD.value * w / (0.3 * w + 1)
        return K, eye + gains * np.exp(-waits * w) / (lags * w + 1) @ K

    assert not unstable_roots(lambda w: (w + 1e-9) ** 2 * np.linalg.det(parts(w)[1]), 2)
    K, difference = parts(1j * np.geomspace(1e-4, 1e3, 20_000))
    S = np.linalg.inv(difference)
    peaks = np.linalg.norm([S, eye - S, K @ S], 2, axis=(2, 3)).max(axis=1)
    assert (peaks <= 1.000001 * np.array(limits)).all()
