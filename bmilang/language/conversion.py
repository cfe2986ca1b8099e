"""Gains, transfer functions and other libraries' systems, as a StateSpace."""

from __future__ import annotations

from typing import Any

from bmilang.errors import ModelError
from bmilang.language.statespace import StateSpace, gain


def is_system(value: Any) -> bool:
    """Whether `value` has dynamics. Foreign systems are known by their attributes alone."""
    return hasattr(value, "dt") and any(hasattr(value, name) for name in ("D", "num", "to_ss"))


def as_system(value: Any, dt: float = 0) -> StateSpace:
    """Convert a system of bmilang, python-control or scipy.signal; a matrix is a gain with `dt`."""
    if isinstance(value, StateSpace):
        return value
    if hasattr(value, "close") and hasattr(value, "B2"):
        raise ModelError("A Plant has an open loop; pass plant.close(K), or plant.to_system().")
    if not is_system(value):
        return gain(value, dt)
    if hasattr(value, "to_ss") and not hasattr(value, "ninputs"):
        value = value.to_ss()
    if hasattr(value, "D"):
        return StateSpace(value.A, value.B, value.C, value.D, value.dt)
    from bmilang.language.transfer import transfer_matrix

    return transfer_matrix(value.num, value.den, value.dt)
