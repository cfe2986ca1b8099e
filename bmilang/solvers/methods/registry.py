"""The methods that can be asked for by name."""

from dataclasses import dataclass
from importlib import import_module

from bmilang.solvers.iterate import Solver


@dataclass(frozen=True)
class Method:
    """`function` is the path to the solver, from this folder.

    A `smooth` method works on expressions and their derivatives, and gives its own evidence. The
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
        module, _, name = self.function.rpartition(".")
        return getattr(import_module(f"{__package__}.{module}"), name)


METHODS = {
    method.name: method
    for method in (
        Method("descent", "descent.method.descend", ("plain", "penalty")),
        Method("interior", "interior.interior", starts=6, smooth=True),
        Method("convex", "convex.method.convex", starts=1, smooth=True),
        Method("linesearch", "linesearch.linesearch", ("penalty",)),
        Method("bundle", "bundle.bundle", ("cheap", "exact")),
        Method("sqp", "sqp.sqp"),
        Method("bfgs", "bfgs.bfgs"),
        Method("mds", "mds.method.mds", ("intervention", "prevention", "plain"), stabilises=True),
        Method("kkt", "kkt.method.kkt", ("fom1", "fom2"), starts=1, stabilises=True),
    )
}
