"""A system that is known only by its response at some frequencies."""

from __future__ import annotations

import math
import numbers
import warnings
from typing import Any

import numpy as np

from bmilang.errors import InputError, ModelWarning
from bmilang.language.data import sample_time
from bmilang.language.diagrams.measured import SLACK, MeasuredBlock
from bmilang.language.diagrams.ports import ported_loop
from bmilang.language.systems.conversion import as_any_system
from bmilang.language.systems.interconnect import append, feedback, series
from bmilang.language.systems.statespace import StateSpace
from bmilang.language.systems.transfer import zpk
from bmilang.numerics.arrays import Array, Vector
from bmilang.numerics.measured.samples import Samples
from bmilang.numerics.systems.response import boundary_points

_FEWEST_SAMPLES = 3
# A gain whose slope at the low end is steeper than this, in decades per decade, has not settled.
_UNSETTLED = 0.7
_MOST_INTEGRATORS_EACH = 4


class MeasuredSystem(StateSpace):
    """What `frd` returns: `response` is outputs × inputs × frequencies, at `omega`."""

    omega: Vector
    response: Array


def measured_system(
    response: Any,
    omega: Any,
    dt: float = 0,
    integrators: int | None = None,
    unstable_poles: int | None = None,
    stabilised_by: Any = None,
) -> MeasuredSystem:
    """`frd` for arrays, with frequencies in radians per unit of time."""
    dt = sample_time(dt)
    w, G = _checked(response, omega, dt)
    first = int(w[0] == 0)
    raw = Samples(w[first:], G[first:], G[0].real)
    most = _MOST_INTEGRATORS_EACH * min(G.shape[1:])
    _require_count("integrators", integrators, most)
    _require_count("unstable_poles", unstable_poles, len(w))
    if first and integrators:
        raise InputError("A plant with integrators has no response at ω = 0; remove that sample.")
    count = integrators or 0
    if integrators is None and stabilised_by is not None and not first:
        # This only continues the curve below the band; the known loop fixes the count of poles.
        count = min(int(np.round(-raw.low_slopes()).clip(min=0).sum()), most)
    factor, rest = _without_integrators(raw, count, dt)
    if not first and (slope := rest.low_slopes()[0]) < -_UNSETTLED:
        warnings.warn(
            f"At its lowest frequency the response falls by {20 * -slope:.0f} dB a decade"
            + f" more than {count} integrators explain" * bool(count)
            + ". Stability cannot be counted unless integrators=... says how many it has, "
            "stabilised_by=... names a controller that works, or the samples start lower.",
            ModelWarning,
            stacklevel=3,
        )

    def system_with(poles: int) -> StateSpace:
        block = StateSpace._of(MeasuredBlock(rest, dt, poles))
        return block if factor is None else series(block, factor)

    if stabilised_by is not None:
        unstable_poles = _poles_from_loop(system_with(0), stabilised_by, unstable_poles)
    system = MeasuredSystem._of(system_with(unstable_poles or 0)._diagram)
    system.omega, system.response = w.copy(), np.moveaxis(G, 0, -1).copy()
    return system


def samples_of(foreign: Any) -> tuple[Any, Any, float]:
    """The response, frequencies and sample time of an FRD of python-control, or of our own."""
    names = ("response",) if isinstance(foreign, MeasuredSystem) else ("frdata", "fresp")
    response = next((getattr(foreign, name) for name in names if hasattr(foreign, name)), None)
    return response, foreign.omega, sample_time(getattr(foreign, "dt", 0))


def _require_count(name: str, count: Any, most: int) -> None:
    if count is not None and not (isinstance(count, numbers.Integral) and 0 <= int(count) <= most):
        raise InputError(f"{name} is {count!r:.40}; give their number, from 0 to {most}.")


def _without_integrators(raw: Samples, count: int, dt: float) -> tuple[StateSpace | None, Samples]:
    """G = F H, where F has the integrators and H is level at the low end."""
    if not count:
        return None, raw
    directions, orders = raw.integrating_directions(count)
    # With its zeros at the end of the band, F is a chain of integrators throughout, and proper.
    top = raw.frequencies[-1]
    zero, pole = (math.exp(-top * dt), 1.0) if dt else (-top, 0.0)
    chains = [zpk([zero] * k, [pole] * k, 1.0, dt) if k else 1.0 for k in orders]
    s = boundary_points(raw.frequencies * (dt or 1.0), dt > 0)
    gains = ((s - zero) / (s - pole))[:, None] ** np.array(orders)
    H = directions.T @ raw.values / gains[:, :, None]
    return series(append(*chains), directions), Samples(raw.frequencies, H, H[0].real)


def _poles_from_loop(G: StateSpace, controller: Any, stated: int | None) -> int:
    """A stable loop winds once for each unstable pole of its plant."""
    K = as_any_system(controller, G.dt, (G.ninputs, G.noutputs)).value
    if K is None:
        raise InputError("stabilised_by must be a controller of numbers, but it has no value.")
    loop = ported_loop(feedback(G, K)._diagram, {})
    assert loop.samples is not None
    excess = loop.count.roots
    doubt = loop.samples.doubts(loop.around_blocks, loop.times, is_counted=False)
    if excess > 0 or stated not in (None, -excess):
        plant = "any plant with this response" if excess > 0 else f"{stated} unstable poles"
        raise InputError(
            f"The controller in stabilised_by cannot stabilise {plant}. Its loop is taken as "
            f"feedback(G, K), with u = -K y; check the sign. {doubt}".strip()
        )
    if doubt:
        warnings.warn(f"In the loop with stabilised_by: {doubt}", ModelWarning, stacklevel=4)
    return int(-excess)


def _checked(response: Any, omega: Any, dt: float) -> tuple[Vector, Array]:
    """Rising frequencies, and a matrix for each."""
    w, G = _numbers(omega, "omega"), _numbers(response, "The response")
    if w.imag.any() or w.squeeze().ndim > 1:
        raise InputError(
            "omega must be one list of real frequencies; the order is frd(response, omega)."
        )
    w = w.real.ravel()
    if G.size == len(w) and G.squeeze().ndim <= 1:
        G = G.reshape(1, 1, -1)
    if G.ndim != 3 or G.shape[2] != len(w) or not G.size:
        fix = "; move that axis last with np.moveaxis" if len(w) in G.shape[:-1] else ""
        raise InputError(
            f"The response has the shape {G.shape}, but it must be outputs × inputs × "
            f"frequencies, or one row, for {len(w)} frequencies{fix}."
        )
    order = np.argsort(w, kind="stable")
    w, G = w[order], np.moveaxis(G, -1, 0)[order]
    if (w > 0).sum() < _FEWEST_SAMPLES or w[0] < 0:
        raise InputError(
            f"Give at least {_FEWEST_SAMPLES} positive frequencies and no negative one: the "
            "response of a real system at -ω follows from that at ω."
        )
    if (repeats := np.diff(w) == 0).any():
        raise InputError(
            f"The frequency ω = {w[1:][repeats][0]:.6g} is there twice. Average the samples, or "
            "make a plant of each measurement and give them as a list."
        )
    if w[-1] * dt > np.pi * (1 + SLACK):
        raise InputError(
            f"The frequencies reach ω = {w[-1]:.6g}, beyond π/dt = {np.pi / dt:.6g}; check dt and "
            "their unit, or leave out the samples above that."
        )
    return (np.minimum(w, np.pi / dt) if dt else w), G


def _numbers(value: Any, name: str) -> Array:
    try:
        array = np.asarray(value).astype(complex, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers, but it is {value!r:.60}.") from None
    if not (is_finite := np.isfinite(array)).all() or np.ma.is_masked(value):
        sample = np.argwhere(np.atleast_1d(~is_finite | np.ma.getmask(value)))[0][-1]
        raise InputError(f"{name} holds NaN or inf at sample {sample}; leave that frequency out.")
    return array
