"""A rewrite that marks a few scalars as complicating: with them fixed, the model is an LMI."""

from dataclasses import replace
from itertools import combinations

from bmilang.compiler.model import Model
from bmilang.compiler.recognition.separate_loops import separate_loops
from bmilang.compiler.rewrites.chain import Answer, Rewrite
from bmilang.language.constraints import Equality
from bmilang.language.expressions.variable import Variable

# Each further scalar multiplies the LMIs that a scan and a descent need.
MOST_SCALARS = 3
# The stationarity of a bisection that ended at the limit of the arithmetic.
UNDECIDED = 1.0
_MOST_CANDIDATES = 12


def complicating_scalars(model: Model) -> tuple[Variable, ...] | None:
    """The fewest scalars whose fixing leaves every expression affine; those in the cost first."""
    tied = {
        v for c in model.constraints if isinstance(c, Equality) for v in c.expression.variables()
    }
    small = [v for v in model.variables if v._count <= MOST_SCALARS and v not in tied]
    small = [v for v in small if (v.ndim < 2 or v.size == 1) and (v._low < v._high).all()]
    if any(isinstance(c, Equality) and c.expression.degree > 1 for c in model.constraints):
        return None
    in_cost = set() if model.cost is None else set(model.cost.variables())
    small = sorted(small[:_MOST_CANDIDATES], key=lambda v: (v._count, v.ndim, v not in in_cost))
    for count in range(MOST_SCALARS + 1):
        for chosen in combinations(small, count):
            is_few = sum(v._count for v in chosen) <= MOST_SCALARS
            if is_few and model.is_affine_beside(chosen):
                return chosen
    return None


class FixScalars(Rewrite):
    def __init__(self, model: Model) -> None:
        super().__init__(model)
        is_open = model.is_algebraic and model.degree > 1
        scalars = set((complicating_scalars(model) if is_open else None) or ())
        self._is_few = bool(scalars)
        # Among scalars alone there is no large convex part to gain, and many starts do better.
        has_matrix = any(v.ndim == 2 or v.symmetric for v in set(model.variables) - scalars)
        # A gain has many local optima, and the search without P is better at telling them apart.
        loops = separate_loops(model) if scalars and has_matrix else None
        suits = has_matrix and (loops is None or scalars.isdisjoint(loops.gains))
        self._scalars = tuple(v for v in model.variables if suits and v in scalars)

    def accepts(self) -> bool:
        return bool(self._scalars)

    def apply(self) -> Model:
        return replace(self.original, complicating=self._scalars)

    def invert(self, answer: Answer) -> Answer:
        """A search that has found nothing, or was cut short, is finished by a local method."""
        is_feasible = not self.original.rank(answer.point)[0]
        if is_feasible and (answer.has_converged or answer.stationarity == UNDECIDED):
            return answer
        if is_feasible and self.original.cost is None:
            return answer
        own = {variable: answer.point[variable] for variable in self._scalars}
        return replace(answer, unfinished=own if is_feasible else {})

    def notes(self) -> tuple[str, ...]:
        model = self.original
        if names := " and ".join(variable.name for variable in self._scalars):
            return (f"Fixing {names} leaves an LMI, so nothing else is searched.",)
        if not model.is_algebraic or model.degree <= 1 or self._is_few:
            return ()
        if any(isinstance(c, Equality) and c.expression.degree > 1 for c in model.constraints):
            return ("No scalars are searched on their own: an equality is not linear.",)
        names = ", ".join(variable.name for variable in model.multiplying[:_MOST_CANDIDATES])
        return (
            f"No scalars are searched on their own: to leave an LMI, {names} would be fixed. "
            f"That is done for up to {MOST_SCALARS} scalars that are in no matrix or equality.",
        )
