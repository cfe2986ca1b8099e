"""Supplying a race with stable starts: fresh ones, and perturbed copies of its best point."""

from __future__ import annotations

from collections.abc import Callable, Generator

import numpy as np

from bmilang.compiler.program import Program
from bmilang.language.measures.poles import PoleMeasure
from bmilang.numerics.arrays import Array, Vector
from bmilang.solvers.bfgs import seek_feasibility
from bmilang.solvers.iterate import Iterate
from bmilang.solvers.referee import evaluation_cost
from bmilang.solvers.stabilise import excess_swarm, finish, loops_to_stabilise, stabilise

MOST_LANES = 24
_STEPS, _BRIEF_STEPS = 150, 30
_ATTEMPTS = 5


class Nursery:
    """`draw(k)` is fresh start k. With a `quota` of them, as many perturbed ones follow."""

    def __init__(
        self,
        program: Program,
        draw: Callable[[int], Vector],
        rng: np.random.Generator,
        quota: int | None,
    ) -> None:
        self.program, self.draw, self.rng = program, draw, rng
        self.is_endless = quota is None
        self.fresh_left = np.inf if quota is None else quota
        self.perturbed_left = self.fresh_left - 1
        # Lanes share the fixed cost of a step; more than repay it only slow the leaders down.
        self.lanes = int(
            min(np.clip(2.5e-3 / evaluation_cost(program), 4, MOST_LANES), self.fresh_left)
        )
        self.work = 0.0
        self._drawn = 0
        self._ready = np.zeros((0, program.space.size))

    @property
    def is_exhausted(self) -> bool:
        return not (self.fresh_left or self.perturbed_left or len(self._ready))

    def first_starts(self) -> Generator[Iterate, None, Array]:
        """Stable and, as far as possible, feasible starts; none if no start can be stabilised."""
        program, found = self.program, self._ready
        for attempt in range(_ATTEMPTS):
            count = self.lanes if program.space.size > 60 else max(self.lanes, 8 * (attempt + 1))
            if not len(X := self._fresh(count, 4 * _STEPS if attempt else 2 * _BRIEF_STEPS)):
                break
            X, excess = yield from stabilise(program, X, _STEPS, enough=(self.lanes + 1) // 2)
            if excess.min() <= 0:
                X, excess = yield from seek_feasibility(
                    program, X[excess <= 0], 2 * _STEPS, (self.lanes + 3) // 4
                )
                found = X[np.argsort(excess > 0, kind="stable")][: self.lanes]
                if excess.min() < 0 or program.objective is not None:
                    break
            # When many starts fail in just the same way, more of them will not help.
            if attempt and (excess <= excess.min() * 1.001).sum() >= max(len(X) / 3, 4):
                break
        return found

    def more(self, count: int, best: Vector) -> Array:
        """Up to `count` stable starts."""
        if len(self._ready) < count:
            fresh = self._fresh((self.lanes + 1) // 2)
            X = np.vstack([fresh, self._perturbed(best, self.lanes - len(fresh))])
            if len(X):
                run = stabilise(self.program, X, _BRIEF_STEPS, enough=len(X), persist=False)
                X, excess = finish(self._metered(run, len(X)))
                self._ready = np.vstack([self._ready, X[excess <= 0]])
        taken, self._ready = self._ready[:count], self._ready[count:]
        return taken

    def _metered(
        self, run: Generator[Iterate, None, tuple[Array, Vector]], count: int
    ) -> Generator[Iterate, None, tuple[Array, Vector]]:
        while True:
            try:
                yield next(run)
            except StopIteration as finished:
                return finished.value
            self.work += 3e-4 + count * evaluation_cost(self.program, poles_only=True) / 3

    def _fresh(self, count: int, steps: int = 2 * _BRIEF_STEPS) -> Array:
        count = int(min(count, self.fresh_left))
        self.fresh_left, self._drawn = self.fresh_left - count, self._drawn + count
        starts = [self.draw(k) for k in range(self._drawn - count, self._drawn)]
        X = np.reshape(starts, (count, self.program.space.size))
        poles = [c for c in self.program.loops if isinstance(c.measure, PoleMeasure)]
        if poles and count > 1 and not loops_to_stabilise(self.program):
            # Descending on the worst pole alone often ends at a marginal loop with hardly any gain.
            swarm = excess_swarm(self.program, poles, X[1::2])
            finish(swarm.run(steps, 1 + count // 4))
            X[1::2] = self.program.space.clip(swarm.best_x)
        return X

    def _perturbed(self, best: Vector, count: int) -> Array:
        count = int(min(count, self.perturbed_left))
        self.perturbed_left -= count
        noise, size = self.rng.standard_normal((count, len(best))), np.sqrt((best**2).mean())
        ways = [
            best * (1 + 0.5 * noise),
            best + 0.3 * size * noise,
            best + size * noise,
            best * np.exp(1.5 * noise),
            best * (1 + 0.1 * noise) * 10 ** self.rng.uniform(-1.5, 1.5, (count, 1)),
            best * (1 + 0.1 * noise) * 10 ** self.rng.uniform(-1.5, 1.5, (count, 1)),
        ]
        chosen = np.array(ways)[self.rng.integers(len(ways), size=count), np.arange(count)]
        return self.program.space.clip(chosen)
