"""The evidence for `unbounded`."""

from dataclasses import dataclass

from bmilang.compiler.evidence.base import Descent


@dataclass(frozen=True, eq=False)
class Ray(Descent):
    def check(self) -> bool:
        return True
