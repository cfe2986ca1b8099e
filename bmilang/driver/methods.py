"""The methods that can be asked for by name."""

from __future__ import annotations

from dataclasses import dataclass
from importlib import import_module

from bmilang.solvers.iterate import Solver


@dataclass(frozen=True)
class Method:
    """`function` lives in the module of `bmilang.solvers` that has the method's name.

    A `smooth` method works on expressions and their derivatives, and gives its own verdict. The
    others work on criteria; unless they `stabilise` by themselves, they get a stabilised start.
    """

    name: str
    function: str
    variants: tuple[str, ...] = ()
    starts: int = 4
    smooth: bool = False
    stabilises: bool = False

    @property
    def solver(self) -> Solver:
        return getattr(import_module(f"bmilang.solvers.{self.name}"), self.function)


METHODS = {
    method.name: method
    for method in (
        Method("descent", "descend", ("plain", "penalty")),
        Method("interior", "interior", starts=6, smooth=True),
        Method("convex", "convex", starts=1, smooth=True),
        Method("linesearch", "linesearch", ("penalty",)),
        Method("bundle", "bundle", ("cheap", "exact")),
        Method("bfgs", "bfgs"),
        Method("mds", "mds", ("intervention", "prevention", "plain"), stabilises=True),
        Method("kkt", "kkt", ("fom1", "fom2"), starts=1, stabilises=True),
    )
}
