"""Removing linear equalities, by solving them for some entries of the variables."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse

from bmilang.compiler.evidence.base import LowerBound
from bmilang.compiler.evidence.conflicts import ConflictingRows, linear_system
from bmilang.compiler.model import Model, is_linear
from bmilang.compiler.space import Space
from bmilang.language.constraints import Equality
from bmilang.language.expressions.expression import Expression
from bmilang.language.measures.h2 import H2Norm
from bmilang.numerics.linalg.elimination import reduce_system
from bmilang.numerics.memory import require_memory

# What to say of a conflict that is proved, and of one that is not.
_OF_EQUALITIES = (
    "The linear equalities contradict each other; remove or correct one.",
    "The linear equalities are so nearly dependent that rounding cannot decide whether they have "
    "a solution; remove one that nearly repeats the others.",
)
_OF_FEEDTHROUGH = (
    "The H2 norm is infinite: the loop has a direct feedthrough D from w to z that no choice of "
    "the variables removes. Filter w or z, or use hinf_norm.",
    "The H2 norm is infinite unless the direct feedthrough D from w to z is zero, and rounding "
    "cannot decide whether any choice of the variables makes it so. Filter w or z, or use "
    "hinf_norm.",
)
# The system, its sizes and the blocks of the elimination, in bytes for each coefficient.
_BYTES_PER_COEFFICIENT = 80.0


class Contradiction(Exception):
    """The equalities leave no point to start from. If that is proved, the evidence is +inf."""

    def __init__(self, message: str, evidence: LowerBound) -> None:
        super().__init__(message)
        self.evidence = evidence

    def __reduce__(self) -> tuple[type, tuple[str, LowerBound]]:
        return Contradiction, (str(self), self.evidence)


def feedthroughs(model: Model) -> list[Expression]:
    """The D matrices that must vanish for the model's H2 norms to be finite."""
    found = (leaf.feedthrough for leaf in model.leaves() if isinstance(leaf, H2Norm))
    return [D for D in found if D is not None and D._degree >= 0]


def eliminate_equalities(model: Model) -> Space:
    """The space of the points that meet the linear equalities."""
    space = Space.of(model.variables)
    zeros = [c.expression for c in model.constraints if isinstance(c, Equality) and is_linear(c)]
    reduced = _solve(space, zeros, _OF_EQUALITIES)
    direct = [D for D in feedthroughs(model) if D.degree <= 1]
    return _solve(space, zeros + direct, _OF_FEEDTHROUGH) if direct else reduced


def _solve(space: Space, zeros: Sequence[Expression], messages: tuple[str, str]) -> Space:
    size = space.size
    if not zeros and not np.equal(*space.entry_bounds).any():
        return space
    system, sizes = linear_system(space.variables, zeros)
    columns = np.union1d(system.indices, [size])
    needed = _BYTES_PER_COEFFICIENT * system.shape[0] * len(columns)
    require_memory(needed, "Solving the equalities", "Use a pattern.")
    basic, free, dependence, constants, conflict = reduce_system(
        system[:, columns].toarray(), sizes[:, columns].toarray()
    )
    if conflict is not None:
        evidence = ConflictingRows(space.variables, tuple(zeros), conflict)
        raise Contradiction(messages[evidence.value < np.inf], evidence)
    involved = columns[:-1]
    kept = np.setdiff1d(np.arange(size), involved[basic])
    links = scipy.sparse.coo_array(dependence)
    rows = np.concatenate([kept, involved[basic][links.row]])
    columns = np.append(np.arange(len(kept)), np.searchsorted(kept, involved[free][links.col]))
    weights = np.append(np.ones(len(kept)), links.data)
    basis = scipy.sparse.csr_array((weights, (rows, columns)), (size, len(kept)))
    offset = np.zeros(size)
    offset[involved[basic]] = constants
    small = size * len(kept) <= 40_000
    basis = basis.toarray() if small else basis
    return replace(space, scale=np.ones(len(kept)), kept=kept, basis=basis, offset=offset)
