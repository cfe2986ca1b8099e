import subprocess
import sys

import control
import numpy as np
import pytest
import scipy.signal

import bmilang as bl

LAG = control.tf(3, [1, 2])


@pytest.mark.parametrize(
    "G",
    [
        LAG,
        control.ss(LAG),
        control.tf(3, [1, 2], None),
        control.tf(3, [1, 0.5], True) * 0.25,
        control.tf([[[1.8], [2.4]]], [[[1, 2], [1, 2]]]),
        scipy.signal.lti([3], [1, 2]),
        scipy.signal.lti([[1.8], [2.4]], [1, 2]),
        scipy.signal.lti([], [-2], 3),
        scipy.signal.lti(-2, 1, 3, 0),
        scipy.signal.dlti([0.75], [1, -0.5]),
        scipy.signal.dlti(0.5, 1, 0.75, 0, dt=0.1),
    ],
)
def test_foreign_systems_have_norms(G):
    assert bl.hinf_norm(G).value == pytest.approx(1.5)


@pytest.mark.parametrize("G", [LAG, control.ss(LAG), scipy.signal.lti([3], [1, 2])])
def test_foreign_systems_work_on_either_side(G):
    ours = bl.tf(bl.Variable(value=1.0), [1, 1])
    for connected, expected in [(ours * G, 1.5), (G * ours, 1.5), (G + ours, 2.5), (G - ours, 0.5)]:
        assert isinstance(connected, bl.StateSpace)
        assert connected.to_control().dcgain() == pytest.approx(expected)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_round_trip_through_lft(dt):
    P = bl.plants.mass_spring(2).to_system().to_control()
    P = P.sample(dt) if dt else P
    result = bl.synthesize(bl.Plant.from_system(P, 2, 1), order=1, starts=2)
    K = result.controller.to_control()
    assert (K.dt, K.nstates) == (dt, 1)
    assert control.linfnorm(P.lft(K))[0] == pytest.approx(result.value, rel=1e-6)


def test_an_open_sample_time_follows_the_plant():
    plant = bl.Plant(0.5, 1, 1, 1, 1, dt=0.1)
    for K in (control.tf(0.1, [1, 0], True), control.tf(0.1, [1, 0], None), control.tf(0.1, 1)):
        assert plant.close(K).dt == 0.1
    with pytest.raises(bl.ModelError, match="sample time"):
        plant.close(scipy.signal.lti([1], [1, 1]))


def test_improper_systems_are_refused():
    for G in (control.tf([1, 0], 1), scipy.signal.lti([1, 0], [1])):
        with pytest.raises(bl.InputError, match="improper"):
            bl.hinf_norm(G)


def test_no_heavy_library_is_imported():
    code = (
        "import sys, bmilang as bl; bl.feedback(bl.tf(1, [1, 1]));"
        "print({'control', 'sympy', 'scipy.signal'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_positive_and_negative_feedback():
    plant = bl.Plant.from_system(control.ss(-2, [[1, 1]], [[3], [3]], np.zeros((2, 2))), 1, 1)
    assert plant.close(-4).poles() == pytest.approx(control.feedback(LAG, 4).poles())
