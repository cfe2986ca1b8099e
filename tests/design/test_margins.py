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


def disk_by_control(L, frequency):
    """On a grid, and finely about the frequency that was reported."""
    top = np.pi / L.dt if L.dt else 1e5
    beside = np.clip(frequency, 1e-6, top) * np.linspace(0.98, 1.02, 9)
    grid = np.unique(np.minimum(np.append(np.geomspace(1e-4, top, 150), beside), 0.999999 * top))
    return control.disk_margins(L.to_control(), grid, returnall=True)[0].min()


@pytest.mark.parametrize("unit", [1, 1e-6, 1e5])
def test_the_disk_margin_at_input_and_output_at_once_is_free_of_units(unit):
    P, C = unit / s**2, 10 / unit * (s + 1) / (s / 100 + 1)
    assert bl.margins(bl.bmat([[0, C], [-P, 0]])).disk == pytest.approx(0.7139, abs=1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_disk_margins_of_random_loops_are_those_of_python_control(seed):
    pytest.importorskip("slycot")
    rng = np.random.default_rng(seed)
    m, n = 2 + seed % 4, rng.integers(2, 9)
    A = rng.normal(size=(n, n)) * 10 ** rng.uniform(-1, 1, n)
    A -= (np.linalg.eigvals(A).real.max() + 10 ** rng.uniform(-2, 0)) * np.eye(n)
    D = rng.normal(size=(m, m)) * (seed % 5 == 0) / 4
    T = bl.StateSpace(A, rng.normal(size=(n, m)), rng.normal(size=(m, n)) / 4, D)
    L = bl.feedback(bl.c2d(T, 0.1) if seed % 3 == 0 else T, np.eye(m), sign=1).value
    units = np.diag(10 ** rng.uniform(-4, 4, m))
    found = bl.margins(units * L * np.linalg.inv(units))
    expected = disk_by_control(L, found.disk_frequency)
    assert 0.99 * expected <= found.disk <= expected * (1 + 1e-5)


def test_a_narrow_peak_of_the_disk_margin_is_not_missed():
    """With T = [0, a; b, 0], μ(T - I/2) is known from the product of a and b alone."""
    a, b = 1e3 / (s + 1) ** 2, 2e-6 * s / (s**2 + 2e-6 * s + 49) + 1e-4 / (s + 2)
    found = bl.margins(bl.feedback(bl.bmat([[0, a], [b, 0]]), np.eye(2), sign=1))
    w = 7 + np.linspace(-1e-5, 1e-5, 4001)
    roots = np.sqrt(a(1j * w) * b(1j * w))
    peak = max(np.linalg.norm([[-0.5, r], [r, -0.5]], 2) for r in roots)
    assert 0.999 / peak <= found.disk <= 1 / peak


def test_a_coupling_that_goes_one_way_costs_no_disk_margin():
    first, second = 2 / (s + 1) ** 3, 1 / s / (s + 1)
    least = min(bl.margins(first).disk, bl.margins(second).disk)
    assert bl.margins(bl.bmat([[first, 1e6 / (s + 3)], [0, second]])).disk == pytest.approx(least)
    assert bl.margins([[0, 3], [-3, 0]]).disk == pytest.approx(2)


@pytest.mark.parametrize("dt", [0, 0.02])
def test_all_crossovers_are_listed_and_the_last_can_set_the_delay_margin(dt):
    L = 0.5 / s * (s**2 + 0.2 * s + 9) / (s**2 + 0.02 * s + 25) * 25 / 9 / (s / 40 + 1) ** 2
    L = bl.c2d(L, dt) if dt else L
    found, w = bl.margins(L), np.geomspace(0.01, 150, 100_000)
    values = L(np.exp(1j * w * dt) if dt else 1j * w)
    unit = np.flatnonzero(np.diff(abs(values) > 1))
    negative = np.flatnonzero(np.diff(values.imag > 0) & (values.real[1:] < 0))
    delays = np.angle(-values[unit]) % (2 * np.pi) / w[unit]
    assert len(unit) == 3 and "gain crossovers" in repr(found)
    assert [c.frequency for c in found.gain_crossovers] == pytest.approx(w[unit], rel=1e-3)
    assert [c.delay for c in found.gain_crossovers] == pytest.approx(delays, rel=1e-2)
    assert (found.delay, found.delay_frequency) == pytest.approx((delays[2], w[unit[2]]), rel=1e-2)
    listed = [c.gain for c in found.phase_crossovers if c.frequency < w[-1]]
    assert listed == pytest.approx(1 / abs(values[negative]), rel=1e-2)


def test_delay_margins_that_are_known():
    z = bl.tf("z", dt=0.1)
    assert bl.margins(2 / s).delay == pytest.approx(np.pi / 4)
    assert bl.margins(bl.append(2 / s, 4 / s)).delay == pytest.approx(np.pi / 8)
    # One more sample gives z² - z + 1, whose roots are on the circle.
    assert bl.margins(1 / (z - 1)).delay == pytest.approx(0.1)
    assert bl.margins(0.5 / (s + 1)).delay == np.inf
    assert bl.margins(2 * (s + 1) / (s + 3)).delay == bl.margins(20 / (s + 1) ** 3).delay == 0
