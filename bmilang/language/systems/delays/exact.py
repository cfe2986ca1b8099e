"""Dead time as a system."""

import math
import numbers
from typing import Any

import numpy as np

from bmilang.errors import InputError, ModelError
from bmilang.language.atoms import elementary
from bmilang.language.atoms.matrix import reshape
from bmilang.language.data import sample_time
from bmilang.language.diagrams.matrices import vanishes
from bmilang.language.diagrams.realisations import coefficients
from bmilang.language.diagrams.reduction import realisation
from bmilang.language.diagrams.responses import Delay, whole_samples
from bmilang.language.expressions.expression import Expression
from bmilang.language.systems.conversion import as_any_system, is_system
from bmilang.language.systems.markers import folded
from bmilang.language.systems.statespace import StateSpace


def delay(time: Any, dt: float = 0) -> StateSpace:
    """The dead time exp(-time · s), exactly. It goes wherever a system does.

    Parameters
    ----------
    time : float or Expression
        Not negative. It may be a `Variable` or `Uncertain`.
    dt : float
        The sample time; 0 for continuous time. A sampled delay is a whole number of samples, and
        so is one that is connected to a sampled system.

    Returns
    -------
    StateSpace
        In continuous time it has no matrices; `pade` gives a system that has.

    Examples
    --------
    >>> G = bl.delay(1.0) * bl.tf(1, [1, 0])
    >>> round(bl.spectral_abscissa(bl.feedback(G)).value, 6)
    -0.318132
    """
    time = delay_time(time)
    block = Delay(time)
    if step := sample_time(dt):
        return StateSpace._of(whole_samples(block, step))
    return StateSpace._of(block)


def delay_time(time: Any) -> float | Expression:
    if isinstance(time, Expression) and time.size == 1:
        if time.variables():
            if time._is_variable and time._is_uncertain and time.low < 0:  # type: ignore[attr-defined]
                raise InputError(f"A delay cannot be negative, but {time} may be.")
            return reshape(time, (1, 1))
        time = folded(time)
    if isinstance(time, np.ndarray) and time.size == 1:
        time = time.item()
    if not (isinstance(time, numbers.Real) and 0 <= float(time) < math.inf):
        raise InputError(
            f"A delay must be one number or scalar expression, from 0 up, but it is {time!r:.40}. "
            "For several channels use bl.append, or bl.bmat."
        )
    return float(time)


def exp(X: Any) -> Any:
    """The exponential of each entry, which is convex; or the delay ``exp(-T * s)``.

    Parameters
    ----------
    X : Expression, array, or ``-T * bl.tf("s")``

    Returns
    -------
    Expression or StateSpace

    Examples
    --------
    >>> bl.exp(0).value
    1.0
    >>> round(bl.exp(-2 * bl.tf("s"))(0.5).real, 6)
    0.367879
    """
    if not is_system(X):
        return elementary.exp(X)
    diagram = as_any_system(X)._diagram
    listed = coefficients(realisation(diagram)) if diagram.has_matrices else None
    if diagram.dt or listed is None or len(listed) > 2:
        raise ModelError(
            'The exponential of a system must be a delay, exp(-T * s) for s = bl.tf("s"). State '
            "any other response by its samples, with bl.frd."
        )
    slope, offset = [np.zeros((1, 1)), *listed][-2:]
    if not isinstance(slope := folded(slope), Expression) and slope.item() > 0:
        raise ModelError("exp(T * s) would look into the future; a delay is exp(-T * s).")
    G = delay(0.0 - slope)
    return G if vanishes(offset) else G * folded(elementary.exp(offset))
