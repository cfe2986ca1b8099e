"""Uncertain weights, parameters beside blocks, and nominal models."""

import re

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import bmilang as bl

s = bl.tf("s")
W = np.geomspace(1e-2, 1e2, 4000)


@pytest.mark.parametrize(
    ("measure", "truth"),
    [
        (lambda a, b: a * bl.hinf_norm(1 / (s + 4)), 0.5),
        (lambda a, b: a * bl.hinf_norm(1 / (s + a)), 1.0),
        (lambda a, b: a * bl.hinf_norm(1 / (s + 1 + (a - 1) ** 2)), (1 + np.sqrt(2)) / 2),
        (lambda a, b: bl.h2_norm(1 / (s + b)) / a, np.sqrt(0.5)),
        (lambda a, b: a * bl.spectral_abscissa(1 / (s + b)), -1.0),
        (lambda a, b: (a - 1.5) * bl.hinf_norm(1 / (s + b)), 0.5),
        (lambda a, b: a * (bl.hinf_norm(1 / (s + b)) + bl.h2_norm(1 / (s + a))) ** 2, 4.5),
        (lambda a, b: bl.h2_norm(bl.append(1 / (s + 2), a / (s + 1))[0, 0]), 0.5),
        (lambda a, b: bl.maximum(bl.h2_norm(1 / (s + 2)), a / 10), 0.5),
        (lambda a, b: bl.h2_norm(bl.StateSpace([], [], [], [[a, 1]], dt=1)), np.sqrt(5)),
    ],
)
def test_a_worst_case_is_found_and_proved(measure, truth):
    worst = bl.worst_case(measure(bl.Uncertain(1, 2), bl.Uncertain(1, 3)))
    assert worst.value == pytest.approx(truth, rel=1e-4)
    assert truth - 1e-12 <= worst.bound <= truth + 0.0101 * abs(truth)


@pytest.mark.parametrize("radius", [0.0, 0.3])
def test_a_design_keeps_an_uncertain_weight(radius):
    a, k = bl.Uncertain(1, 2), bl.Variable(bounds=(0, 9))
    G = (1 + bl.unmodelled(radius, order=0) if radius else 1) / (s + 1 + k)
    result = bl.Problem(bl.Minimize(a * bl.hinf_norm(G) + k / 8)).solve(starts=1)
    assert result.value == pytest.approx(np.sqrt(1 + radius) - 1 / 8, rel=2e-3)


def margin_by_grid(is_safe):
    return scipy.optimize.bisect(lambda g: is_safe(g) - 0.5, 0.1, 1.9, xtol=1e-5)


@pytest.mark.parametrize(("unit", "method"), [(1.0, None), (1e4, None), (1.0, "tustin")])
def test_the_margin_grows_ranges_and_blocks_together(unit, method):
    k = bl.Uncertain(1, 3)
    T = bl.feedback(k / (s / unit + 1) ** 3 * (1 + bl.unmodelled(0.5)))
    margin = bl.robust_margin(bl.c2d(T, 0.1, method) if method else T)

    def is_safe(growth):
        L = np.linspace(2 - growth, 2 + growth, 21)[:, None] / (1j * W + 1) ** 3
        return 0.5 * growth * abs(L / (1 + L)).max() < 1

    truth = margin_by_grid(is_safe)
    assert margin.check == "proof" and 0.997 * truth <= margin.bound <= truth
    assert margin.value == pytest.approx(truth, rel=5e-4)
    assert margin.at[k] == pytest.approx(2 + truth, rel=1e-3)


def test_the_margin_of_two_blocks_and_a_parameter_whose_worst_is_inside():
    a = bl.Uncertain(-1, 1)
    k = 3 - (a - 0.4) ** 2 / 2
    L = k / (s + 1) ** 3 * (1 + bl.unmodelled(0.2)) + bl.unmodelled(0.2 / (s + 1))
    margin, own = bl.robust_margin(bl.feedback(L), gap=0.01), 3 / (1j * W + 1) ** 3
    truth = (abs(1 + own) / (0.2 * abs(own) + 0.2 / abs(1j * W + 1))).min()
    assert margin.value == pytest.approx(truth, rel=2e-3) and 0.95 * truth < margin.bound <= truth


def test_a_block_outside_the_loop_leaves_the_real_margin():
    T = bl.feedback(bl.Uncertain(1, 3) / (s + 1) ** 3) * (1 + bl.unmodelled(0.2))
    margin = bl.robust_margin(T)
    assert 2.99 < margin.bound <= 3 and margin.value == pytest.approx(3, rel=1e-4)
    assert bl.robust_margin(T * bl.tf(1, [1, -1])) == 0


def test_the_nominal_model_keeps_variables_and_drops_weights():
    a, k = bl.Uncertain(1, 4, nominal=2), bl.Variable(value=3)
    G, a.value = k / (s + a) * (1 + bl.unmodelled(s / (s + 30))), 4
    assert G.nominal.poles() == [-2] and G.poles() == [-4] and G.nominal(0) == pytest.approx(1.5)
    nominal, k.value = G.nominal, 1
    assert nominal(0) == pytest.approx(0.5)
    assert bl.mixed_sensitivity(G, 1).nominal.nx == 1


def test_the_nominal_model_keeps_an_unstable_pole_that_only_a_block_sees():
    G = 1 / (s + 1) + bl.unmodelled() * bl.tf(1, [1, -2])
    assert sorted(G.poles()) == [-1, 2]


def test_an_ideal_pid_after_a_block_has_a_nominal_loop():
    L = (2 + 1 / s + s) * ((1 + bl.unmodelled(0.2)) / (s + 1))
    assert L(1j) == pytest.approx(2 / (1j + 1)) and len(L.poles()) == 2


def test_a_large_sparse_plant_with_a_parameter_stays_sparse():
    n, p = 2000, bl.Parameter(value=2)
    B = np.eye(n, 1)
    plant = bl.Plant(p * -scipy.sparse.diags_array(np.arange(1.0, n + 1)), B, B, B.T, B.T)
    found = bl.check(plant, -1.0)
    assert found.sampled and found.hinf == pytest.approx(1 / 3, rel=1e-4)


def test_an_observer_does_not_know_the_uncertain_parameter():
    K = bl.controllers.observer_based(bl.Plant(bl.Uncertain(1, 2), 1, 1, 1, 1))
    assert not any(isinstance(v, bl.Uncertain) for v in K.A.variables())


def test_a_report_shows_the_plant_that_was_solved_for(tmp_path, monkeypatch):
    figure = pytest.importorskip("matplotlib.figure")
    monkeypatch.setattr(figure.Figure, "savefig", lambda *_, **__: None)
    p = bl.Parameter(value=1)
    plant = bl.Plant(p, 1, 1, 1, 1)
    result = bl.synthesize(plant, controller=bl.Variable(bounds=(-3, 0)), starts=1)
    p.value = 2
    assert bl.check(plant, result).hinf == pytest.approx(1, rel=1e-4)
    bl.write_report(tmp_path / "page.html", result, plant=plant)
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert float(re.search(r"H∞ norm</th>.*?>([\d.]+)<", page)[1]) == pytest.approx(0.5, rel=1e-4)
