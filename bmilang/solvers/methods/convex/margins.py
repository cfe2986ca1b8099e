"""The margins that solvers give to strict inequalities, and doing without them."""

from dataclasses import replace

from bmilang.numerics.sdp.lmi import Lmi, Stacks
from bmilang.solvers.smooth.problem import Stacked


def default_margins(stacked: Stacked) -> Stacks:
    """The margins that the user has not asked for."""
    blocks = (
        replace(b, margin=b.margin * (b.constraint._margin is None)) for b in stacked.program.blocks
    )
    return Stacked(replace(stacked.program, blocks=tuple(blocks))).margins()


def as_written(stacked: Stacked, lmi: Lmi) -> Lmi:
    return lmi.with_constant([b - M for b, M in zip(lmi.b, default_margins(stacked), strict=True)])
