"""Margins: those that solvers give to strict inequalities, and those that the user wrote."""

from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from bmilang.compiler.program import Program
from bmilang.numerics.arrays import EPS, Vector, symmetric
from bmilang.numerics.sdp.lmi import Lmi, Stacks
from bmilang.solvers.smooth.problem import Stacked

# A row may miss by this share of a constant that it must overcome.
_LARGEST_MISS = 1e-2


def default_margins(stacked: Stacked) -> Stacks:
    """The margins that the user has not asked for."""
    blocks = (
        replace(b, margin=b.margin * (b.constraint._margin is None)) for b in stacked.program.blocks
    )
    return Stacked(replace(stacked.program, blocks=tuple(blocks))).margins()


def as_written(stacked: Stacked, lmi: Lmi) -> Lmi:
    return lmi.with_constant([b - M for b, M in zip(lmi.b, default_margins(stacked), strict=True)])


def drowns_a_constant(program: Program, x: Vector) -> bool:
    """Whether x is so large that the I in A'P + PA ⪯ -I is lost in its tolerance or rounding."""
    for block in (block for block in program.blocks if block.is_matrix):
        F, terms = block.with_magnitude(x)
        constants = block.operator.value(0 * x).diagonal()
        usual = block.constraint._tolerance(terms, np.diag)
        if (is_small := (constants > 0) & (_LARGEST_MISS * constants < usual)).any():
            allowed = np.where(is_small, _LARGEST_MISS * constants - EPS * terms.diagonal(), usual)
            if lapack.dpotrf(np.diag(allowed) - symmetric(F))[1]:
                return True
    return False
