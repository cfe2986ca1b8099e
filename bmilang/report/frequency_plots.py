"""Bode and Nyquist plots, of models, of systems with delays and of measured responses."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bmilang.design.analysis.check import loop_gain, numeric_controller
from bmilang.design.analysis.frequencies import measured_frequencies, resolved, total_delay
from bmilang.design.cases import case_of, random_cases, uncertainty_of, with_values
from bmilang.errors import InputError, ModelError
from bmilang.language.expressions.graph import variables_of
from bmilang.language.systems.conversion import as_any_system, is_system
from bmilang.language.systems.improper import System
from bmilang.language.systems.plant import Plant
from bmilang.language.systems.statespace import StateSpace
from bmilang.numerics.arrays import Array, Vector
from bmilang.report.axes import COLOURS, GREY, RED, add_legend, literal, prepared

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ENTRIES, _FAN = 9, 12
_STYLES = ("-", "--", ":")
# A delay's phase falls without end, and the plot follows it for this many degrees.
_DEEPEST_LAG = 720.0
# The Nyquist plot shows the curve up to this far from the origin.
_WIDEST = 3.0


class _Curve(NamedTuple):
    """A sample of an uncertain system is `is_faint`."""

    name: str
    number: int
    system: System
    is_faint: bool = False


@np.errstate(all="ignore")
def bode(system: Any, controller: Any = None, *, band: Any = None, ax: Axes | None = None) -> Axes:
    """Plot the gain in dB above the phase in degrees; of a matrix, its nine largest entries.

    Parameters
    ----------
    system : system or Plant, or a list of them
        Of a plant, the part from u to y. An uncertain one is drawn with a fan of samples.
    controller : matrix, system or Result, optional
        With a plant: draw the loop gain at u, -K G, whose feedback is negative.
    band : (low, high), optional
        In rad/s. By default, all in which the response bends, or that was measured.
    ax : matplotlib Axes, optional
        It is split in two.

    Returns
    -------
    Axes
        Those of the gain. Those of the phase are the last of its figure.

    Examples
    --------
    >>> ax = bl.plot.bode(bl.delay(0.5) * bl.tf(2, [1, 1]))
    """
    curves, band = _curves(system, controller), _checked_band(band)
    ax = prepared(ax, _title("Bode plot", system, controller), "", "gain (dB)")
    below = prepared(_beneath(ax), "", "frequency ω (rad/s)", "phase (°)")
    found = {k: resolved(c.system, band) for k, c in enumerate(curves) if not c.is_faint}
    ends = np.concatenate([w[[0, -1]] for w, _ in found.values()])
    whole, is_single = (ends.min(), ends.max()), len(found) == 1
    for k, curve in enumerate(curves):
        is_free = measured_frequencies(curve.system) is None and not curve.system.dt
        is_done = k in found and (is_single or not is_free)
        w, G = found[k] if is_done else resolved(curve.system, whole if is_free else band)
        entries = _largest(found[max(j for j in found if j <= k)][1])
        for count, (i, j) in enumerate(entries):
            colour = count if is_single else curve.number
            look = _look(curve, colour, 1.8 if len(entries) == 1 else 1.0)
            look["linestyle"] = _STYLES[count // len(COLOURS) if is_single else 0]
            name = f"[{i}, {j}]" if is_single and G[0].size > 1 else curve.name * (not count)
            label = None if curve.is_faint or not name else literal(name)
            ax.plot(w, 20 * np.log10(abs(G[:, i, j])), **look)
            below.plot(w, _phase(w, G[:, i, j]), label=label, **look)
    ax.set(xscale="log", xlim=whole)
    if controller is not None:
        ax.axhline(0, color=GREY, linewidth=0.8)
    _frame_phase(below, any(total_delay(curve.system) for curve in curves))
    if below.get_legend_handles_labels()[0]:
        add_legend(below)
    return ax


@np.errstate(all="ignore")
def nyquist(
    system: Any, controller: Any = None, *, band: Any = None, ax: Axes | None = None
) -> Axes:
    """Plot a loop gain L around the critical point -1; of a matrix, its eigenvalues.

    The dashed half is that of the negative frequencies. Arrows point towards higher ones.

    Parameters
    ----------
    system, controller, band, ax
        As in `bode`.

    Returns
    -------
    Axes

    Examples
    --------
    >>> ax = bl.plot.nyquist(bl.delay(0.5) * bl.tf(2, [1, 1]))
    """
    curves, band = _curves(system, controller), _checked_band(band)
    if any(curve.system.ninputs != curve.system.noutputs for curve in curves):
        raise InputError("A Nyquist plot needs a square loop, such as K * G.")
    ax = prepared(ax, _title("Nyquist plot", system, controller), "real part", "imaginary part")
    seen, nearest = [np.array([-1.0, 0.0j])], (np.inf, 0.0, 0j)
    for curve in curves:
        w, L = resolved(curve.system, band)
        loci = _loci(L)
        look = _look(curve, curve.number, 1.6 if L[0].size == 1 else 1.0)
        lines = ax.plot(loci.real, loci.imag, **look)
        if curve.is_faint:
            continue
        lines[0].set_label(literal(curve.name) or ("L" if L[0].size == 1 else "eigenvalues of L"))
        ax.plot(loci.real, -loci.imag, "--", color=look["color"], linewidth=0.7, alpha=0.45)
        for locus in loci.T[:_MOST_ENTRIES]:
            _add_arrow(ax, locus, look["color"])
        seen.append(loci[np.isfinite(loci)])
        k, j = np.unravel_index(np.nanargmin(abs(1 + loci)), loci.shape)
        nearest = min(nearest, (abs(1 + loci[k, j]), w[k], loci[k, j]), key=lambda row: row[0])
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 200))
    ax.plot(circle.real, circle.imag, ":", color=GREY, linewidth=0.8)
    distance, at, point = nearest
    ax.plot([-1, point.real], [0, point.imag], color=RED, linewidth=0.8)
    ax.plot(-1, 0, "+", color=RED, ms=11, mew=2, label=f"-1, {distance:.3g} away at ω = {at:.4g}")
    # The view holds the point where the curve is nearest, however large the gain is there.
    points, reach = np.concatenate(seen), max(_WIDEST, 1.5 * abs(point))
    left, right = np.clip([points.real.min() - 0.3, points.real.max() + 0.3], -reach, reach)
    height = np.clip(abs(points.imag).max() + 0.2, 1.1, 0.6 * reach)
    spare = max(3.6 * height - (right - left), 0.0) / 2
    ax.set(xlim=(left - spare, right + spare), ylim=(-height, height), aspect="equal")
    add_legend(ax)
    return ax


def _curves(given: Any, controller: Any) -> list[_Curve]:
    is_list = isinstance(given, list | tuple) and any(map(_is_subject, given))
    curves = []
    for k, item in enumerate(given if is_list else [given]):
        name = (getattr(item, "name", "") if isinstance(item, Plant) else "") or f"system {k}"
        main, *fan = _cases(item, controller)
        curves += [_Curve(name * (is_list and len(given) > 1), k, main)]
        curves += [_Curve("", k, case, True) for case in fan]
    return curves


def _is_subject(item: Any) -> bool:
    return isinstance(item, Plant) or is_system(item)


def _cases(item: Any, controller: Any) -> list[System]:
    """The nominal system, and then samples of its uncertainty."""
    if isinstance(item, Plant):
        plant = with_values(item)
    elif controller is not None:
        raise InputError("Give a Plant and a controller, or one system alone, such as K * G.")
    else:
        system = as_any_system(item)
        if (numeric := system.value) is None:
            raise ModelError("A plot needs numbers, but a variable has no value; solve first.")
        is_certain = not any(v._is_uncertain for v in variables_of(system._diagram.expressions()))
        if is_certain or not isinstance(system, StateSpace):
            return [numeric]
        plant = with_values(Plant.from_system(system, system.noutputs, system.ninputs))
    K = None if controller is None else numeric_controller(plant, controller)
    systems: list[System] = [loop_gain(case_of(plant, {}), K)]
    if uncertainty_of(plant):
        w = resolved(systems[0])[0]
        systems += [loop_gain(case, K) for case in random_cases(plant, _FAN, (w[0], w[-1]))]
    return systems


def _checked_band(band: Any) -> tuple[float, float] | None:
    if band is None:
        return None
    try:
        low, high = map(float, band)
    except (TypeError, ValueError):
        low = high = np.nan
    if not 0 < low < high < np.inf:
        raise InputError(f"band must be (low, high) with 0 < low < high, not {band!r:.40}.")
    return low, high


def _title(what: str, system: Any, controller: Any) -> str:
    what += " of the loop at u" * (controller is not None)
    return f"{what}: {system.name}" if isinstance(system, Plant) and system.name else what


def _look(curve: _Curve, colour: int, width: float) -> dict[str, Any]:
    weight = {"alpha": 0.25, "linewidth": 0.7} if curve.is_faint else {"linewidth": width}
    return {"color": COLOURS[colour % len(COLOURS)], **weight}


def _beneath(ax: Axes) -> Axes:
    """New axes in the lower part of the room that these had."""
    figure: Any = ax.figure
    ax.tick_params(labelbottom=False)
    if (room := ax.get_subplotspec()) is None:
        left, bottom, width, height = ax.get_position().bounds
        ax.set_position((left, bottom + 0.48 * height, width, 0.52 * height))
        return figure.add_axes((left, bottom, width, 0.42 * height), sharex=ax)
    halves = room.subgridspec(2, 1, height_ratios=(5, 4))
    ax.set_subplotspec(halves[0])
    return figure.add_subplot(halves[1], sharex=ax)


def _largest(G: Array) -> list[tuple[int, int]]:
    sizes = abs(G).max(axis=0)
    kept = np.argsort(-sizes.ravel(), kind="stable")[: min(_MOST_ENTRIES, (sizes > 0).sum() or 1)]
    return [divmod(int(k), sizes.shape[1]) for k in sorted(kept)]


def _phase(w: Vector, g: Array) -> Vector:
    """Without jumps, and starting from -90° for each integrator that the slope shows."""
    phase = np.degrees(np.unwrap(np.angle(g)))
    k = min(np.searchsorted(w, 2 * w[0]), len(w) - 1)
    slope = np.nan_to_num(np.log(abs(g[k] / g[0])) / np.log(w[k] / w[0]), posinf=0, neginf=0)
    # A negative gain counts as a lag.
    return phase - 360 * np.round((phase[0] - 90 * np.round(slope) + 60) / 360)


def _frame_phase(ax: Axes, has_delay: bool) -> None:
    from matplotlib.ticker import MaxNLocator, MultipleLocator

    low, high = ax.get_ylim()
    if has_delay and high - low > _DEEPEST_LAG:
        top = max(np.nanmax(line.get_ydata()) for line in ax.lines)
        low, high = ax.set_ylim(top - _DEEPEST_LAG, top + 30)
    step = 45 * 2 ** np.ceil(np.log2(max(high - low, 1.0) / 5 / 45))
    ax.yaxis.set_major_locator(MultipleLocator(step) if step >= 45 else MaxNLocator(4))


def _loci(L: Array) -> Array:
    """A column for each eigenvalue, followed from one frequency to the next."""
    from scipy.optimize import linear_sum_assignment

    loci = np.linalg.eigvals(L)
    for k in range(1, len(loci) if L[0].size > 1 else 0):
        loci[k] = loci[k, linear_sum_assignment(abs(loci[k - 1, :, None] - loci[k]))[1]]
    # Across a pole on the axis the curve returns through infinity, and not through the picture.
    is_across = (abs(loci[:-1]) > _WIDEST) & ((loci[1:] * loci[:-1].conj()).real < 0)
    loci[1:][is_across] = np.nan
    return loci


def _add_arrow(ax: Axes, locus: Array, colour: str) -> None:
    """A third of the way along the part that is in view."""
    steps = np.nan_to_num(abs(np.diff(locus)) * (abs(locus[:-1]) < _WIDEST / 2))
    if steps.any():
        k = np.searchsorted(np.cumsum(steps), steps.sum() / 3)
        tail, head = ((point.real, point.imag) for point in locus[k : k + 2])
        style = {"arrowstyle": "-|>", "color": colour, "shrinkA": 0, "shrinkB": 0}
        ax.annotate("", head, tail, arrowprops=style | {"mutation_scale": 14})
