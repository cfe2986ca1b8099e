"""The distance to instability."""

import numbers
from typing import Any, NoReturn

from bmilang.errors import ModelError
from bmilang.language.atoms.matrix import eye
from bmilang.language.constraints import Constraint
from bmilang.language.expressions.expression import Expression
from bmilang.language.expressions.graph import Point
from bmilang.language.measures.hinf import hinf_norm
from bmilang.language.measures.loop import dynamics_of
from bmilang.language.systems.markers import blocks_in
from bmilang.language.systems.statespace import StateSpace


class StabilityRadius:
    """The reciprocal of a norm: it can be maximised, or bounded from below with ``>=``."""

    __array_ufunc__ = None
    _absorbs_expressions = True

    def __init__(self, resolvent: StateSpace) -> None:
        self._norm = hinf_norm(resolvent)

    def _expressions(self) -> list[Expression]:
        return self._norm._expressions()

    def _evaluate(self, point: Point) -> float:
        return reciprocal(self._norm._evaluate(point))

    @property
    def value(self) -> float | None:
        """The radius at the variables' current values; 0 for an unstable matrix."""
        norm = self._norm.value
        return None if norm is None else reciprocal(norm)

    def __ge__(self, bound: Any) -> Constraint:
        if not isinstance(bound, numbers.Real) or not float(bound) > 0:
            raise ModelError(
                "Bound a stability radius by a positive number, or use Maximize to push it up."
            )
        return self._norm <= 1 / float(bound)

    def __le__(self, bound: Any) -> NoReturn:
        raise ModelError("A stability radius can only be pushed up: use >= or Maximize.")

    def __repr__(self) -> str:
        return f"1 / {self._norm}"

    def _repr_latex_(self) -> str:
        return f"$1 / {self._norm._label(as_latex=True)}$"


def reciprocal(norm: float) -> float:
    return 1 / norm if norm else float("inf")


def stability_radius(A: Any, B: Any = None, C: Any = None) -> StabilityRadius:
    """The norm of the smallest complex Δ that makes A + B Δ C unstable.

    Parameters
    ----------
    A : square matrix or system
        A matrix is in continuous time; a system gives its own sample time.
    B, C : matrix, optional
        The identity by default.

    Returns
    -------
    StabilityRadius
        For `Maximize`, or to be bounded with ``>=``.

    Examples
    --------
    >>> round(bl.stability_radius([[-3.0]]).value, 12)
    3.0
    """
    system = dynamics_of(A, "stability_radius")
    if blocks_in(system._expressions()):
        raise ModelError(
            "stability_radius perturbs the matrix A, and unmodelled dynamics have none; pass the "
            ".nominal system, or use robust_margin."
        )
    identity = eye(system.nstates)
    B, C = identity if B is None else B, identity if C is None else C
    return StabilityRadius(StateSpace(system.A, B, C, dt=system.dt))
