import io
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure

import bmilang as bl
from bmilang.report import plot

SCALAR = bl.Plant([[1.0]], [[1.0]], [[1.0]], [[1.0]], [[1.0]])


def curves(draw, *arguments, **keywords):
    """Draw and render, and return the data of each line by its label."""
    ax = Figure().add_subplot()
    assert draw(*arguments, ax=ax, **keywords) is ax
    ax.figure.savefig(io.BytesIO(), format="svg")
    return {line.get_label(): line.get_xydata().T for line in ax.lines}


def test_singular_values_are_the_gains_and_the_peak_is_marked(odd_name):
    lines = curves(plot.singular_values, bl.Plant(1.0, 1.0, 1.0, 1.0, 1.0, name=odd_name), [[-3.0]])
    for label, pole in {"open loop (unstable)": 1, "closed loop": -2}.items():
        frequencies, gains = lines[label]
        assert gains == pytest.approx(1 / abs(1j * frequencies - pole))
    assert lines["peaks; H∞ norm 0.5"][1] == pytest.approx([0.5])


def test_discrete_frequencies_end_at_nyquist():
    frequencies, gains = curves(plot.singular_values, bl.StateSpace(-0.5, 1, 1, dt=0.1))["system"]
    assert (frequencies[-1], gains[-1]) == pytest.approx((10 * np.pi, 2))


@pytest.mark.parametrize("dt", [0, 1])
def test_poles_open_and_closed(dt):
    lines = curves(plot.poles, bl.Plant(1.0, 1.0, 1.0, 1.0, 1.0, dt=dt), [[-1.5]])
    assert (lines["open loop"][0], lines["closed loop"][0]) == (1, -0.5)


def test_step_responses_are_exact():
    times, outputs = curves(plot.step_response, SCALAR, [[-3.0]])["z[0]"]
    assert outputs == pytest.approx((1 - np.exp(-2 * times)) / 2)
    times, outputs = curves(plot.step_response, bl.StateSpace(0.5, 1, 1, 1, dt=0.1))["z[0]"]
    assert outputs == pytest.approx(3 - 2 * 0.5 ** (times / 0.1))
    with pytest.raises(bl.InputError, match="from 0 to 0"):
        plot.step_response(SCALAR, disturbance=1)


def test_the_best_of_a_maximisation_rises(disc):
    best = curves(plot.convergence, disc[1])["best so far"][1]
    assert best[0] < best[-1] == pytest.approx(2**0.5, rel=1e-3)


def test_the_comparison_shows_the_rows_that_ran(comparison):
    lines = curves(plot.comparison, comparison)
    assert (lines["BMI"].tolist(), lines["Lyapunov-free"].tolist()) == (
        [[-1.5], [0]],
        [[-2.5], [2]],
    )


def test_the_feasible_set_of_a_disc_is_round(disc):
    ax = plot.feasible_set(*disc, limits=((-2, 2), (-2, 2)), ax=Figure().add_subplot())
    ax.figure.savefig(io.BytesIO(), format="svg")
    assert np.hypot(*ax.collections[1].get_paths()[0].vertices.T) == pytest.approx(1, abs=0.01)
    with pytest.raises(bl.ModelError, match="exactly two"):
        plot.feasible_set(bl.Problem(None, [bl.Variable(3) >= 0]))


def test_a_missing_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(bl.MissingExtraError, match=r"bmilang\[plot\]"):
        plot.poles(SCALAR)


def test_matplotlib_waits_for_a_plot_and_needs_no_display(monkeypatch):
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "MPLBACKEND"):
        monkeypatch.delenv(name, raising=False)
    code = (
        "import sys, bmilang.cli.main; from bmilang.report import plot\n"
        "assert not {'matplotlib', 'rich'} & set(sys.modules)\n"
        "assert plot.poles(bmilang.load_plant('PSM')).get_title('left') == 'Poles: PSM'"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
