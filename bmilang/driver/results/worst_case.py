"""What an analysis of uncertainty returns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bmilang.driver.results.display import aligned, html_facts
from bmilang.driver.results.evaluation import unique_names
from bmilang.language.expressions.variable import Variable


class Scenario(dict):
    """Values of uncertain parameters, by name. The parameter itself is a key too."""

    def __init__(self, values: Mapping[Any, Any] | None = None) -> None:
        values = values or {}
        named = unique_names([key for key in values if isinstance(key, Variable)])
        self._names = {variable._serial: name for name, variable in named.items()}
        super().__init__({self._name(key): _plain(value) for key, value in values.items()})

    def _name(self, key: Any) -> Any:
        return self._names.get(key._serial, key.name) if isinstance(key, Variable) else key

    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__(self._name(key))

    def get(self, key: Any, default: Any = None) -> Any:
        return super().get(self._name(key), default)

    def __contains__(self, key: Any) -> bool:
        return super().__contains__(self._name(key))

    def __reduce__(self) -> Any:
        return type(self), (dict(self),), vars(self)


def _plain(value: Any) -> Any:
    return np.asarray(value).item() if np.size(value) == 1 else value


@dataclass(frozen=True, repr=False)
class WorstCase:
    """The worst case of a measure over its uncertainty.

    Attributes
    ----------
    value : float
        The worst that was found; ``inf`` for a norm whose loop can be unstable.
    at : dict
        Where it is attained: the value of each parameter, by name or by the parameter itself. An
        `unmodelled` block has its complex value at `frequency`.
    bound : float
        No case is worse. It is ``inf`` where nothing was proved.
    check : str
        ``proof`` if the bound is finite, or the value is infinite; otherwise ``sampled``.
    frequency : float or None
        For unmodelled dynamics, in radians per unit of time.

    Examples
    --------
    >>> k = bl.Uncertain(-1, 2, name="k")
    >>> bl.worst_case(k**2).at
    {'k': 2.0}
    """

    value: float
    at: Scenario
    bound: float
    frequency: float | None = None

    @property
    def check(self) -> str:
        """``proof`` or ``sampled``."""
        return "proof" if math.isfinite(self.bound) or self.bound == self.value else "sampled"

    def __float__(self) -> float:
        return self.value

    def _facts(self) -> list[tuple[str, str]]:
        places = (f"{name} = {x:.6g}" if np.ndim(x) == 0 else name for name, x in self.at.items())
        where = ", ".join(
            [*places, *([] if self.frequency is None else [f"ω = {self.frequency:.4g}"])]
        )
        proof = (
            f"{self.bound:.6g}, proved"
            if self.check == "proof"
            else "none; it was sampled, not proved"
        )
        return [
            ("worst case", f"{self.value:.6g}" + f" at {where}" * bool(where)),
            ("worst bound", proof),
        ]

    def __repr__(self) -> str:
        return aligned(self._facts())

    def _repr_html_(self) -> str:
        return html_facts(self._facts())
