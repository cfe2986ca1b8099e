"""Checking the shape and the attributes that a variable is declared with."""

import operator
from typing import Any

from bmilang.errors import ModelError
from bmilang.language.data import Shape, shape_text

_ATTRIBUTES = (
    "symmetric",
    "PSD",
    "NSD",
    "nonneg",
    "nonpos",
    "diag",
    "skew",
    "complex",
    "hermitian",
)
_OF_SQUARE_MATRICES = {"symmetric", "PSD", "NSD", "diag", "skew", "hermitian"}
_CONTRADICTIONS = (
    ("PSD", {"NSD"}),
    ("nonneg", {"nonpos", "complex", "hermitian"}),
    ("nonpos", {"complex", "hermitian"}),
    ("skew", {"symmetric", "PSD", "NSD", "diag", "nonneg", "nonpos", "hermitian"}),
)
_WHOLE = (
    "There are no integer variables: loop over the choices with a Parameter, or relax with bounds."
)
_INSTEAD = {
    "boolean": f"{_WHOLE} The constraint x * (1 - x) == 0 is searched only locally.",
    "integer": _WHOLE,
    "pos": "Write nonneg=True, and bl.strict(x >= 0) if zero must be excluded.",
    "neg": "Write nonpos=True, and bl.strict(x <= 0) if zero must be excluded.",
    "imag": "Write 1j times a real variable.",
    "sparsity": "Give pattern=, a matrix of 0 and 1.",
}


def checked_flags(name: str, shape: Shape, given: dict[str, Any]) -> set[str]:
    """The attributes that are set. One that cvxpy has and we lack is told the nearest way."""
    flags = {flag for flag, is_set in given.items() if is_set}
    for flag in (flag for flag in given if flag not in _ATTRIBUTES):
        if flag not in _INSTEAD:
            near = [known for known in _ATTRIBUTES if known.lower() == flag.lower()[: len(known)]]
            raise TypeError(
                f"There is no attribute {flag!r}; try {', '.join(near or _ATTRIBUTES)}."
            )
        if flag in flags:
            raise ModelError(f"{name} cannot be {flag}=True. {_INSTEAD[flag]}")
    for flag in flags & _OF_SQUARE_MATRICES if len({*(*shape, 1, 1)[:2]}) > 1 else ():
        raise ModelError(
            f"{name} is {shape_text(shape)}, so it cannot be {flag}; give it a square shape (n, n)."
        )
    for first, second in _CONTRADICTIONS:
        if first in flags and (clash := flags & second):
            raise ModelError(f"{name} cannot be both {first} and {clash.pop()}; choose one.")
    return flags


def checked_shape(shape: Any) -> Shape:
    try:
        sizes = tuple(map(operator.index, shape if isinstance(shape, tuple | list) else [shape]))
    except TypeError:
        sizes = (-1,)
    if len(sizes) > 2 or min(sizes, default=0) < 0:
        raise ModelError(
            f"{shape!r} is not a shape; give (), n or (rows, columns), and the name as name=..."
        )
    return sizes
