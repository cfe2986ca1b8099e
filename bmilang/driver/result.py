"""What a solve returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from bmilang.driver.evaluation import look_up
from bmilang.driver.monitor import Record
from bmilang.language.graph import Point
from bmilang.language.statespace import StateSpace
from bmilang.numerics.arrays import Vector

Status = Literal[
    "optimal", "locally_optimal", "feasible", "no_feasible_point", "infeasible", "unbounded"
]


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of a solve. ``result[item]`` evaluates an expression, system, measure or name.

    Attributes
    ----------
    status : str
        ``optimal`` (convex problems), ``locally_optimal`` (a stationarity test passed),
        ``feasible``, ``no_feasible_point`` (the local search failed), ``infeasible`` (proved) or
        ``unbounded``.
    feasible, value, violation
        From the final check of the constraints as written. Without a feasible point the value is
        infinite, and ``result[item]`` shows the point that came closest.
    x : array
        The free entries of all variables, in the order of their declaration.
    values : dict
        The value of each variable, by name.
    stationarity : float
        The relative decrease that the tangent program still offers, or the KKT residual.
    margin : float or None
        The least distance by which a `strict` constraint holds.
    check : str
        ``proof``, or ``sampled`` for a large sparse loop that was checked at chosen frequencies.
    method, iterations, seconds, history, message
        What ran, for how long, and what it has to say.
    eliminated : tuple of str
        The names of the Lyapunov matrices that the compiler removed.
    failures : tuple of str
        Starts that were lost to an error or to a dead worker.
    options : dict
        The options of the solve, its seed included.
    controller, parameters
        From `synthesize`: the numeric controller, and its parameters by name.
    """

    status: Status
    feasible: bool
    value: float
    x: Vector
    values: Mapping[str, Any]
    violation: float
    stationarity: float
    method: str
    iterations: int
    seconds: float
    message: str
    margin: float | None = None
    check: str = "proof"
    eliminated: tuple[str, ...] = ()
    failures: tuple[str, ...] = ()
    history: tuple[Record, ...] = ()
    options: Mapping[str, Any] = field(default_factory=dict)
    controller: StateSpace | None = None
    parameters: Mapping[str, Any] = field(default_factory=dict)
    _point: Point = field(default_factory=dict)

    def __getitem__(self, item: Any) -> Any:
        if isinstance(item, str) and item in self.values:
            return self.values[item]
        return look_up(item, self._point)

    def __repr__(self) -> str:
        return (
            f"Result(status={self.status!r}, value={self.value:.8g}, method={self.method!r}, "
            f"seconds={self.seconds:.3g}, message={self.message!r})"
        )
