"""Deciding when the default search has gone on long enough."""

import numpy as np

from bmilang.compiler.program import Program
from bmilang.numerics.arrays import Vector
from bmilang.solvers.multistart.policy import POLICY


class StoppingRule:
    """Ends a search once its runs agree, or once the best has stood for a good part of it."""

    def __init__(self, program: Program, open_ended: bool, effort: float = 1.0) -> None:
        self.open_ended, self.cost = open_ended, program.evaluation_cost()
        self.on_poles = all(loop.is_on_poles for loop in program.loops)
        self.stretch = max(
            1.0, self.cost / POLICY.costly_evaluation, program.space.size / POLICY.many_variables
        )
        self.stretch *= POLICY.poles_factor if self.on_poles else 1
        self.stretch *= effort
        self.finished: list[float] = []
        self.record, self.record_work = np.inf, 0.0

    def work(self, steps: int, evaluations: int) -> float:
        return steps * POLICY.step_work + evaluations * self.cost

    def is_over(
        self, work: float, best: float, scale: float, finished: Vector, is_running: bool
    ) -> bool:
        """`finished` has the runs that just ended; `is_running` says if the best one goes on."""
        self.finished += finished.tolist()
        same, most = POLICY.same_optimum * scale, POLICY.most_work * self.stretch
        if best < self.record - same or best > self.record:
            self.record, self.record_work = best, work
        if not self.open_ended:
            return work > POLICY.counted_starts_factor * most
        agreeing = sum(value <= best + same for value in self.finished)
        settled = agreeing >= max(POLICY.agreeing_runs, POLICY.agreeing_share * len(self.finished))
        patience = max(POLICY.patience * self.stretch, POLICY.patience_share * self.record_work)
        return (
            work > most * (1 + POLICY.overtime * is_running)
            or work > self.record_work + patience
            or (settled and not is_running and work > self.on_poles * POLICY.patience)
        )
