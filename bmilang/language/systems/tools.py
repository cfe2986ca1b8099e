"""Everyday tools on numeric systems: sampling, reduction and weights."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np

from bmilang._limits import ROOTS
from bmilang.errors import InputError
from bmilang.language.diagrams.reduction import least
from bmilang.language.expressions.expression import holds_expression
from bmilang.language.systems.conversion import as_any_system, as_system
from bmilang.language.systems.delays.sampling import sampled_delays
from bmilang.language.systems.plant import Plant
from bmilang.language.systems.sampling import BILINEAR, HOLDS, sampled
from bmilang.language.systems.statespace import StateSpace
from bmilang.language.systems.transfer import zpk
from bmilang.numerics.arrays import Array
from bmilang.numerics.systems.minimal import minimal, reduced


def c2d(system: Any, dt: float, method: str = "zoh", prewarp_frequency: float | None = None) -> Any:
    """Sample a system or a plant.

    Parameters
    ----------
    system : system or Plant
        In continuous time; it may hold expressions. Tustin's rule and the backward difference take
        an improper one too, and Tustin's rule one with `unmodelled` blocks. The holds are exact
        for delays of any length outside loops; the other rules need whole numbers of samples.
    dt : float
        The sample time.
    method : str
        ``"zoh"``, ``"foh"``, ``"impulse"``, ``"tustin"`` (or ``"bilinear"``), ``"euler"`` or
        ``"backward_diff"``.
    prewarp_frequency : float, optional
        For Tustin's rule: the frequency, in radians per unit of time, whose response is kept.

    Returns
    -------
    StateSpace or Plant

    Examples
    --------
    >>> bl.c2d(bl.tf(1, [1, 1]), 0.1).poles().round(4)
    array([0.9048])
    """
    if isinstance(system, Plant):
        return system._like(c2d(system.to_system(), dt, method, prewarp_frequency))
    G, step = as_any_system(system), _positive("The sample time dt", dt)
    if G.dt and not G._diagram.is_static:
        raise InputError(f"The system is already sampled, with dt={G.dt:g}; give a continuous one.")
    if method not in (*HOLDS, *BILINEAR):
        raise InputError(f"{method!r} is no method; choose from {', '.join([*HOLDS, *BILINEAR])}.")
    if prewarp_frequency is not None:
        if (
            BILINEAR.get(method) != 0.5
            or _positive("The frequency", prewarp_frequency) * step >= np.pi
        ):
            raise InputError('prewarp_frequency is for method="tustin", and must be below π/dt.')
        step = 2 * math.tan(prewarp_frequency * step / 2) / prewarp_frequency
    return (sampled if G._diagram.has_matrices else sampled_delays)(G, dt, step, method)


def minreal(system: Any, tol: float | None = None) -> StateSpace:
    """Remove the states that the inputs do not reach, or the outputs do not see.

    Parameters
    ----------
    system : system
        One with expressions loses only the copies of a system that was used twice.
    tol : float, optional
        Couplings below this share of the system's size count as zero. By default only what is
        lost in rounding goes, and the response is checked.

    Returns
    -------
    StateSpace

    Examples
    --------
    >>> bl.minreal(bl.tf([1, 1], [1, 2]) * bl.tf(1, [1, 1])).poles().round(9)
    array([-2.])
    """
    G = StateSpace._of(least(as_system(system)._diagram))
    if holds_expression(list(G)) or not G.nstates:
        return G
    tol = None if tol is None else _positive("tol", tol)
    return StateSpace(*minimal(tuple(G._numbers("minreal")), G.dt > 0, tol), G.dt)  # type: ignore[arg-type]


def balanced_truncation(system: Any, order: int, method: str = "truncate") -> StateSpace:
    """A system with fewer states. Its error is at most twice the dropped Hankel singular values.

    Parameters
    ----------
    system : system
        Poles that are not stable are kept as they are, unless the response does not have them.
    order : int
        The result has this many states, or fewer if those are enough.
    method : "truncate" or "matchdc"
        The second keeps the gain at frequency zero, and the first that at infinity.

    Returns
    -------
    StateSpace

    Examples
    --------
    >>> G = bl.tf(1, [1, 1]) + bl.tf(1, [1, 1000])
    >>> bl.balanced_truncation(G, 1).poles().round(1)
    array([-1.])
    """
    G = as_system(system)
    if not (isinstance(order, numbers.Integral) and order >= 0):
        raise InputError(f"order must be a whole number from 0 up, but it is {order!r:.40}.")
    if method not in ("truncate", "matchdc"):
        raise InputError(f"{method!r} is no method; choose from truncate, matchdc.")
    A, B, C, D = _numbers(G, "balanced_truncation")
    if order >= G.nstates:
        return G
    found = reduced((A, B, C, D), int(order), G.dt > 0, method == "matchdc")
    if len(found[0]) > order:
        raise InputError(
            f"The system has {len(found[0])} poles that are not stable, and those must stay; "
            f"give an order of {len(found[0])} or more."
        )
    return StateSpace(*found, G.dt)


def makeweight(dcgain: float, crossover: Any, hfgain: float, dt: float = 0, order: int = 1) -> Any:
    """A stable weight whose gain goes steadily from one level to another.

    Parameters
    ----------
    dcgain, hfgain : float
        The gains at frequency zero and at infinity. Opposite signs need an odd order, and give
        a zero that is not stable.
    crossover : float or (frequency, gain)
        Where the gain is one; or a frequency, and a gain between the two levels.
    dt : float
        The sample time; 0 for continuous time.
    order : int
        A higher one gives a steeper slope.

    Returns
    -------
    StateSpace

    Examples
    --------
    >>> W = bl.makeweight(100, 2.0, 0.5)
    >>> [round(abs(W(1j * w)), 6) for w in (0, 2, 1e9)]
    [100.0, 1.0, 0.5]
    """
    at, level = crossover if np.shape(crossover) == (2,) else (crossover, 1.0)
    at, level = _positive("The crossover frequency", at), _positive("The gain there", level)
    if not (isinstance(order, numbers.Integral) and order >= 1):
        raise InputError(f"order must be a whole number from 1 up, but it is {order!r:.40}.")
    ROOTS.require(order)
    are_numbers = all(isinstance(g, numbers.Real) and math.isfinite(g) for g in (dcgain, hfgain))
    if not are_numbers:
        raise InputError("dcgain and hfgain must be finite numbers; scale the weight afterwards.")
    if dt and at * _positive("dt", dt) >= np.pi:
        raise InputError(f"The crossover must be below the Nyquist frequency, {np.pi / dt:.6g}.")
    if not (min(abs(dcgain), abs(hfgain)) < level < max(abs(dcgain), abs(hfgain))):
        raise InputError(
            f"The gain at the crossover, {level:g}, must lie between dcgain={dcgain!r} and "
            f"hfgain={hfgain!r}; give crossover=(frequency, gain) for another."
        )
    if dcgain * hfgain < 0 and order % 2 == 0:
        raise InputError(
            "A steady weight of even order cannot change its sign; give an odd order, or dcgain "
            "and hfgain of one sign."
        )
    radius = at * ((hfgain**2 - level**2) / (level**2 - dcgain**2)) ** (0.5 / order)
    upper = -np.exp(0.5j * np.pi * np.arange(order - 1, 0, -2) / order)
    butterworth = np.concatenate([upper, upper.conj(), [-1.0] * (order % 2)])
    if hfgain:
        zeros = radius * abs(dcgain / hfgain) ** (1 / order) * butterworth
        if dcgain * hfgain < 0:
            # The mirror image of the real zero turns the sign at frequency zero, not the gain.
            zeros[-1] *= -1
        W = zpk(zeros, radius * butterworth, hfgain)
    else:
        W = zpk([], radius * butterworth, dcgain * radius**order)
    return c2d(W, dt, "tustin", at) if dt else W


def _positive(name: str, value: Any) -> float:
    if not (isinstance(value, numbers.Real) and 0 < float(value) < math.inf):
        raise InputError(f"{name} must be a positive number, but it is {value!r:.40}.")
    return float(value)


def _numbers(G: StateSpace, caller: str, fix: str = "") -> list[Array]:
    if any(M.variables() for M in G._expressions()):
        raise InputError(
            f"{caller} needs numbers, but the system has variables; pass its .value.{fix}"
        )
    return G._numbers(caller)
