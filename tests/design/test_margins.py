import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bmilang as bl

s = bl.tf("s")


@pytest.mark.parametrize(
    "L",
    [
        2 / (s + 1) ** 3,
        1 / (s * (s + 1) * (s + 2)),
        4 / (s - 1) / (0.1 * s + 1) ** 2,
        0.5 / (s + 1),
        20 / (s + 1) ** 3,
        3e5 / s / (1e-6 * s + 1) ** 2,
    ],
)
def test_they_are_those_of_python_control(L):
    found, (gain, phase, at_gain, at_phase) = bl.margins(L), control.margin(L.to_control())
    assert (found.gain, found.phase) == pytest.approx((gain, phase), rel=1e-6)
    frequencies = found.gain_frequency, found.phase_frequency
    assert frequencies == pytest.approx((at_gain, at_phase), rel=1e-6, nan_ok=True)


def test_a_lead_on_a_double_integrator_is_stable_at_any_gain():
    """python-control can take the phase of -180° at zero frequency for a crossing."""
    L = (3 * s + 1) / s**2 / (0.1 * s + 1)
    found, (_, phase, _, at_phase) = bl.margins(L), control.margin(L.to_control())
    assert (found.gain, found.phase, found.phase_frequency) == pytest.approx(
        (np.inf, phase, at_phase), rel=1e-6
    )


@given(st.integers(0, 10**6), st.sampled_from([0, 0.05]))
def test_the_loop_is_marginal_at_its_margins_and_stable_within(seed, dt):
    rng = np.random.default_rng(seed)
    L = bl.zpk([rng.normal()], -(10 ** rng.uniform(-1, 1, 4)), rng.normal()) * 3
    L = bl.c2d(L, dt) if dt else L
    found = bl.margins(L)

    def excess(factor):
        poles = np.linalg.eigvals(L.A - factor * L.B @ L.C)
        return (abs(poles).max() - 1) / dt if dt else poles.real.max()

    assert found.stable == (excess(1) < 0)
    if found.stable:
        low, high = found.gain_range
        assert all(abs(excess(g)) < 1e-7 for g in (low, high) if 0 < g < np.inf)
        assert all(excess(g) < 0 for g in np.linspace(low, min(high, 1e3), 20)[1:-1])
        lag = np.exp(-1j * np.radians(found.phase)) if found.phase < np.inf else None
        assert lag is None or abs(excess(lag)) < 1e-7
        deltas = 0.999 * found.disk * np.exp(1j * np.linspace(0, 2 * np.pi, 30))
        assert found.disk > 2 or all(excess((2 + d) / (2 - d)) < 0 for d in deltas)


def test_the_spinning_satellite_is_robust_one_loop_at_a_time_only():
    """Its disk margin for both inputs is 0.0997, after Seiler, Packard and Gahinet."""
    G = bl.StateSpace([[0, 10], [-10, 0]], np.eye(2), [[1, 10], [-10, 1]])
    for units in (np.eye(2), np.diag([1, 100])):
        found = bl.margins(units * G * np.linalg.inv(units))
        assert found.phase == pytest.approx(90) and found.gain_range == (0, np.inf)
        assert found.disk == pytest.approx(0.0997, rel=0.01)


def test_no_crossing_is_lost_to_rounding():
    s = bl.tf("s")
    for k in np.arange(1.1, 5, 0.1):
        assert bl.margins(k / (s + 1)).phase == pytest.approx(180 - np.degrees(np.arccos(1 / k)))
        assert bl.margins(0.365 * k / (s * (s + 1) ** 2)).gain == pytest.approx(2 / (0.365 * k))
    assert bl.margins(bl.append(1 / s, 1 / (s + 1) ** 3)).gain == pytest.approx(8)
    assert bl.margins(bl.pade(1, 18) * 0.5 / s).gain == pytest.approx(np.pi)
    marginal = bl.margins(8 / (s + 1) ** 3)
    assert (marginal.stable, marginal.gain, marginal.phase) == (False, 1, 0)
