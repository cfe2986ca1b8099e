"""Decision variables."""

import itertools
from functools import cached_property, wraps
from typing import Any

import numpy as np

from bmilang._console import prints_anywhere
from bmilang.errors import ModelError
from bmilang.language.data import real_data, shape_text
from bmilang.language.expressions.attributes import checked_flags, checked_shape
from bmilang.language.expressions.complex_variable import ComplexVariable
from bmilang.language.expressions.expression import Expression, Shape
from bmilang.language.expressions.nodes import Constant
from bmilang.language.expressions.printing import Printed, Printer
from bmilang.numerics.arrays import Array, Vector, dense, is_sparse
from bmilang.numerics.memory import require_memory

# Declaration order fixes the order of the entries in x, and nothing else.
_serials = itertools.count()
# Its bounds and the places of its entries are dense. A small one is spared the question.
_BYTES_PER_ENTRY, _ALWAYS_FITS = 32, 10_000


@prints_anywhere
class Variable(Expression):
    """An unknown scalar, vector or matrix.

    Parameters
    ----------
    shape : int or tuple of int
        ``()`` for a scalar.
    name : str, optional
        Shown in messages and results.
    symmetric : bool
        Whether the matrix equals its transpose.
    pattern : array of 0 and 1, optional
        Marks the free entries; the others are exactly zero.
    bounds : (low, high), optional
        Elementwise bounds on the free entries: numbers, arrays or None.
    value : array, optional
        The first start. A solve replaces it with the solution.

    Other Parameters
    ----------------
    PSD, NSD : bool
        Symmetric, and positive or negative semidefinite.
    nonneg, nonpos : bool
        The sign of every entry.
    diag, skew : bool
        Diagonal; or equal to minus its transpose.
    complex, hermitian : bool
        Complex; and equal to its conjugate transpose. Such a variable is a pair of real ones.

    Examples
    --------
    >>> bl.Variable((3, 3), symmetric=True, name="P")
    Variable((3, 3), name='P', symmetric=True)
    """

    _is_variable = True
    _is_parameter = _is_uncertain = False
    # Whether it has stood in an equality that makes some matrix symmetric.
    _is_made_symmetric = False

    def __init__(
        self,
        shape: int | Shape = (),
        *,
        name: str | None = None,
        symmetric: bool = False,
        pattern: Any = None,
        bounds: tuple[Any, Any] | None = None,
        value: Any = None,
        **more: Any,
    ) -> None:
        super().__init__(checked_shape(shape), (), 1)
        if self.size > _ALWAYS_FITS:
            require_memory(
                _BYTES_PER_ENTRY * self.size,
                f"A variable of shape {self.shape}",
                "Check the shape.",
            )
        self._serial = next(_serials)
        self.name = self._default_name(self._serial) if name is None else str(name)
        flags = checked_flags(self.name, self.shape, {"symmetric": symmetric, **more})
        self.symmetric = bool(flags & {"symmetric", "PSD", "NSD", "diag"})
        self._is_skew = "skew" in flags
        self._cone = ("PSD" in flags) - ("NSD" in flags)
        self._whole: Any = None
        self.pattern = None if pattern is None else self._checked_pattern(pattern)
        if "diag" in flags:
            diagonal = np.eye(self._dims[0], dtype=bool).reshape(self.shape)
            self.pattern = diagonal if self.pattern is None else diagonal & self.pattern
        free = (
            np.ones(self._dims, bool) if self.pattern is None else self._matrix(self.pattern) != 0
        )
        is_mirrored = self.symmetric or self._is_skew
        self._rows, self._columns = np.nonzero(
            np.triu(free, self._is_skew) if is_mirrored else free
        )
        self._count = len(self._rows)
        self._low, self._high = self._checked_bounds(bounds, flags)
        self.bounds = bounds
        if flags & {"nonneg", "nonpos"}:
            self.bounds = bounds or ((0, None) if "nonneg" in flags else (None, 0))
        self.value = value

    @wraps(__init__)  # type: ignore[misc]
    def __new__(cls, *args: Any, **options: Any) -> Any:
        if not (options.get("complex") or options.get("hermitian")):
            return super().__new__(cls)
        return ComplexVariable(cls, *args, **options)

    @classmethod
    def _default_name(cls, serial: int | None = None) -> str:
        stem = "param" if cls._is_parameter else "var"
        return f"{stem}{next(_serials) if serial is None else serial}"

    @property
    def _owner(self) -> Any:
        """What the user declared: this variable, or the complex one that it is a part of."""
        return self if self._whole is None else self._whole

    @property
    def value(self) -> Any:
        """The first start before a solve, and the solution after it."""
        return self._value

    @value.setter
    def value(self, value: Any) -> None:
        if value is None:
            self._value = None
            return
        M = self._fitted(value, "value")
        self._check_value(M)
        kept = self._unpack(self._pack(M))
        self._value = kept.reshape(self.shape) if self.shape else kept.item()

    def _check_value(self, M: Array) -> None:
        kept = self._unpack(self._pack(M))
        if abs(kept - M).max(initial=0) > 1e-9 * abs(M).max(initial=0):
            i, j = np.unravel_index(abs(kept - M).argmax(), M.shape)
            raise ModelError(
                f"The value of {self.name} breaks its symmetry or pattern at [{i}, {j}]: it is "
                f"{M[i, j]:g} and should be {kept[i, j]:g}."
            )

    def _matrix(self, value: Any) -> Array:
        return np.asarray(value, dtype=float).reshape(self._dims)

    def _pack(self, value: Any) -> Vector:
        """The free entries, row by row; of a symmetric matrix, the upper triangle."""
        return self._matrix(value)[self._rows, self._columns]

    def _unpack(self, entries: Array) -> Array:
        stack = entries.shape[:-1]
        if self._count == self.size:
            return entries.reshape(*stack, *self._dims)
        M = np.zeros((*stack, *self._dims))
        M[..., self._rows, self._columns] = entries
        if self.symmetric or self._is_skew:
            M[..., self._columns, self._rows] = -entries if self._is_skew else entries
        return M

    def _unpack_adjoint(self, G: Array) -> Array:
        if self._count == self.size:
            return G.reshape(*G.shape[:-2], self.size)
        entries = G[..., self._rows, self._columns]
        if self.symmetric:
            entries = (entries + G[..., self._columns, self._rows]) * self._mirror_weights
        return entries - G[..., self._columns, self._rows] if self._is_skew else entries

    @cached_property
    def _mirror_weights(self) -> Vector:
        return np.where(self._rows == self._columns, 0.5, 1.0)

    def _parameters(self) -> object:
        return id(self)

    def _printed(self, printer: Printer) -> Printed:
        return printer.name(self.name) if self.name else super()._printed(printer)

    def _fixed_at(self, value: Array) -> Expression:
        return Constant(np.reshape(value, self.shape), self.name)

    def _fitted(self, value: Any, what: str) -> Array:
        data = dense(real_data(value, f"The {what} of {self.name}", ModelError))
        as_vector = data.size == self.size and min(self._dims) == 1 and data.ndim < 2
        if data.shape not in (self.shape, self._dims) and not as_vector:
            raise ModelError(
                f"The {what} of {self.name} is {shape_text(data.shape)}, but {self.name} is "
                f"{shape_text(self.shape)}; give it the same shape."
            )
        return data.reshape(self._dims)

    def _checked_pattern(self, pattern: Any) -> Array:
        mask = self._fitted(pattern, "pattern")
        if not np.isin(mask, (0, 1)).all():
            raise ModelError(f"The pattern of {self.name} must hold only 0 (zero) and 1 (free).")
        if (self.symmetric or self._is_skew) and (mask != mask.T).any():
            raise ModelError(f"{self.name} mirrors its entries, so its pattern must be symmetric.")
        return mask.astype(bool).reshape(self.shape)

    def _checked_bounds(self, bounds: Any, flags: set[str]) -> tuple[Vector, Vector]:
        try:
            low, high = (None, None) if bounds is None else bounds
            low, high = self._limit(low, -np.inf), self._limit(high, np.inf)
        except (TypeError, ValueError):
            raise ModelError(
                f"The bounds of {self.name} must be a pair (low, high), each None, a number or "
                f"an array of shape {self.shape}."
            ) from None
        low = np.maximum(low, 0.0) if "nonneg" in flags else low
        high = np.minimum(high, 0.0) if "nonpos" in flags else high
        if self.symmetric:
            low, high = np.maximum(low, low.T), np.minimum(high, high.T)
        if self._is_skew:
            low, high = np.maximum(low, -high.T), np.minimum(high, -low.T)
        low, high = self._pack(low), self._pack(high)
        if not ((low <= high) & (low < np.inf) & (high > -np.inf)).all():
            raise ModelError(
                f"The bounds of {self.name} leave no room: give low <= high, and no NaN."
            )
        return low, high

    def _limit(self, limit: Any, default: float) -> Array:
        limit = dense(limit) if is_sparse(limit) else limit
        values = np.asarray(default if limit is None else limit, dtype=float)
        return np.broadcast_to(values, self.shape).reshape(self._dims)

    def __repr__(self) -> str:
        kinds = {"PSD": self._cone > 0, "NSD": self._cone < 0, "skew": self._is_skew}
        kinds |= {"symmetric": self.symmetric and not self._cone}
        flags = "".join(f", {kind}=True" for kind, applies in kinds.items() if applies)
        flags += "" if self.pattern is None else f", {self._count} free entries"
        flags += "" if self.bounds is None else ", bounded"
        return f"{type(self).__name__}({self.shape}, name={self.name!r}{flags})"
