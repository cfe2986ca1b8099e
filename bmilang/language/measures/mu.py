"""The structured singular value of a loop with unmodelled dynamics."""

from typing import Any

from bmilang.language.diagrams.reduction import require_matrices
from bmilang.language.measures.base import Measure
from bmilang.language.measures.hinf import HinfNorm, hinf_norm
from bmilang.language.systems.conversion import as_system


class Mu(HinfNorm):
    """Without a block it is the norm; with one, a solve puts a scaled norm in its place."""

    _name = ("mu({})", r"\mu\left({}\right)")


def mu(system: Any) -> Measure:
    """Robust performance: the least μ for which blocks of size 1/μ leave a gain of at most μ.

    Below one, the loop is stable and has a norm below one whatever its `unmodelled` blocks are. A
    solve reports the upper bound that its scalings give.

    Parameters
    ----------
    system : StateSpace

    Returns
    -------
    Measure

    Examples
    --------
    >>> round(bl.worst_case(bl.mu(bl.tf(1, [1, 2]) + bl.unmodelled(0.5))).bound, 2)
    1.0
    """
    require_matrices(as_system(system)._diagram)
    norm = hinf_norm(system)
    assert isinstance(norm, HinfNorm)
    return Mu(norm.system, None)
