"""Choosing the form in which a smooth method evaluates a program."""

import math

from bmilang.compiler.program import Program
from bmilang.solvers.smooth.factored import Factored
from bmilang.solvers.smooth.problem import Stacked
from bmilang.solvers.smooth.tabulated import Tabulated

# Up to so many entries of the variables, possible monomials and coefficients, a table is quickest.
_MOST_ENTRIES, _MOST_MONOMIALS, _LARGEST_TABLE = 40, 20_000, 2_000_000
# A table's Hessian takes a product for each pair of factors, so its cost is cubic in the degree.
_HIGHEST_DEGREE = 20
# Multiplying out a square such as (x - 1)² loses digits, which only a rough tolerance can spare.
_ROUGH = 1e-3
# Beyond the first number of variables, factors pay if there are matrix inequalities. Beyond the
# second, Jacobians are too large to write out in any case.
_FEW_VARIABLES, _MOST_WRITTEN_OUT = 200, 1000


def stacked_form(program: Program, tol: float) -> Stacked:
    """Each form is made once, for all starts."""
    kind = Factored if is_factored(program) else Stacked
    if _is_small(program) and (tol >= _ROUGH or program.is_multiplied_out):
        kind = Tabulated
    if kind not in program.forms:
        program.forms[kind] = kind(program)
    return program.forms[kind]


def stacked_like(stacked: Stacked, program: Program) -> Stacked:
    """For a program of the same size that serves one start only, which no table would repay."""
    return Factored(program) if isinstance(stacked, Factored) else Stacked(program)


def _is_small(program: Program) -> bool:
    count, degree = program.space.entry_count, program.model.degree
    if count > _MOST_ENTRIES or not 1 < degree <= _HIGHEST_DEGREE:
        return False
    monomials = math.comb(count + int(degree), count)
    rows = sum(math.prod(block.operator.shape) for block in program.blocks)
    return monomials <= _MOST_MONOMIALS and min(monomials, count**2) * rows <= _LARGEST_TABLE


def is_factored(program: Program) -> bool:
    has_matrices = any(block.is_matrix for block in program.blocks)
    return program.space.size > (_FEW_VARIABLES if has_matrices else _MOST_WRITTEN_OUT)
