"""A complex variable or parameter: two real ones, named after it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from bmilang._console import prints_anywhere
from bmilang.errors import ModelError
from bmilang.language.expressions.attributes import checked_flags, checked_shape
from bmilang.language.expressions.complex import Complex, part
from bmilang.language.expressions.expression import Shape
from bmilang.language.expressions.nodes import Constant
from bmilang.language.expressions.printing import latex_name
from bmilang.numerics.arrays import dense

if TYPE_CHECKING:
    from bmilang.language.expressions.variable import Variable

PART_NAMES = (".real", ".imag")


@prints_anywhere
class ComplexVariable(Complex):
    def __init__(
        self,
        kind: type[Variable],
        shape: int | Shape = (),
        *,
        name: str | None = None,
        pattern: Any = None,
        bounds: Any = None,
        value: Any = None,
        **more: Any,
    ) -> None:
        self.name = kind._default_name() if name is None else str(name)
        flags = checked_flags(self.name, checked_shape(shape), more)
        if bounds is not None:
            raise ModelError(f"{self.name} is complex: bound its .real, its .imag or bl.abs of it.")
        self._cone = ("PSD" in flags) - ("NSD" in flags)
        self._is_hermitian = "hermitian" in flags or bool(self._cone)
        shared = dict.fromkeys(flags & {"symmetric", "diag", "skew"}, True)
        halves = [shared, shared]
        if self._is_hermitian:
            halves = [{**shared, "symmetric": True}, {} if shared else {"skew": True}]
        self.parts = [
            kind(shape, name=self.name + suffix, pattern=pattern, **half)
            for suffix, half in zip(PART_NAMES, halves, strict=True)
        ]
        is_real = self._is_hermitian and (bool(shared) or self.parts[0].size == 1)
        self.parts = self.parts[: 2 - is_real]
        zero = Constant(np.zeros(self.parts[0].shape))
        super().__init__(self.parts[0], zero if is_real else self.parts[1])
        escaped = (
            t.replace("{", "{{").replace("}", "}}") for t in (self.name, latex_name(self.name))
        )
        self._display = (next(escaped), next(escaped), ())
        for own in self.parts:
            own._whole = self
        self.value = value

    @property
    def value(self) -> Any:
        """A part that no solve has set is zero."""
        values = [own.value for own in self.parts]
        if all(value is None for value in values):
            return None
        return sum(unit * v for unit, v in zip((1 + 0j, 1j), values, strict=False) if v is not None)

    @value.setter
    def value(self, value: Any) -> None:
        data = None if value is None else np.asarray(dense(value))
        halves = [None if data is None else part(data, k) for k in (False, True)]
        if len(self.parts) == 1 and np.any(halves[1]):
            raise ModelError(f"{self.name} is Hermitian, so its diagonal must be real.")
        for own, half in zip(self.parts, halves, strict=False):
            if half is not None:
                own._check_value(own._fitted(half, "value"))
        for own, half in zip(self.parts, halves, strict=False):
            own.value = half

    def __repr__(self) -> str:
        kind, flag = type(self.parts[0]).__name__, "hermitian" if self._is_hermitian else "complex"
        return f"{kind}({self.shape}, name={self.name!r}, {flag}=True)"
