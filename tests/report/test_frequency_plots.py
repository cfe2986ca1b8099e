"""The curves of the Bode and Nyquist plots are those of the system."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import bmilang as bl

s = bl.tf("s")


@pytest.mark.parametrize(
    ("system", "formula"),
    [
        (1e9 / s**2 / (s + 1e4), lambda z: 1e9 / z**2 / (z + 1e4)),
        (1 + 1 / s + s, lambda z: 1 + 1 / z + z),
        (bl.delay(2.0) / (s + 1), lambda z: np.exp(-2 * z) / (z + 1)),
        (bl.delay(2.0) * (s + 1), lambda z: np.exp(-2 * z) * (z + 1)),
        (bl.tf(1, [1, -0.5], 0.1), lambda z: 1 / (np.exp(0.1 * z) - 0.5)),
        (bl.frd(1 / (s + 1), np.geomspace(0.01, 100, 900)), lambda z: 1 / (z + 1)),
        (bl.mixed_sensitivity(3 / (s + 1), 1), lambda z: -3 / (z + 1)),
    ],
)
def test_every_kind_of_system(system, formula):
    figure = Figure()
    bl.plot.bode(system, ax=figure.add_subplot())
    (w, gain), (_, phase) = (ax.lines[0].get_data() for ax in figure.axes)
    drawn = 10 ** (gain / 20) * np.exp(1j * np.radians(phase))
    np.testing.assert_allclose(drawn, formula(1j * w), rtol=1e-4)
    assert abs(np.diff(phase)).max() < 10
    real, imaginary = bl.plot.nyquist(system, ax=Figure().add_subplot()).lines[0].get_data()
    np.testing.assert_allclose(real + 1j * imaginary, drawn, rtol=1e-9)


def test_the_phase_starts_where_the_integrators_put_it():
    figure = Figure()
    bl.plot.bode(1 / s**2 / (s + 1), band=(0.01, 100), ax=figure.add_subplot())
    assert figure.axes[1].lines[0].get_ydata()[[0, -1]] == pytest.approx([-180, -270], abs=1)


def test_a_large_sparse_plant_and_bad_input():
    assert bl.plot.bode(bl.plants.heat(26), ax=Figure().add_subplot()).lines
    with pytest.raises(bl.InputError, match="square loop"):
        bl.plot.nyquist(bl.hstack([1 / s, 1 / s]))
    with pytest.raises(bl.InputError, match="band must be"):
        bl.plot.bode(1 / s, band=(0, 1))
