"""``method="global"``: a local answer, and then a search of all that could beat it."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from bmilang.compiler.equalities import eliminate_equalities
from bmilang.compiler.evidence.base import Stationary
from bmilang.compiler.evidence.duality import DualPoint, Farkas
from bmilang.compiler.model import Model, mentions
from bmilang.compiler.program import compile_program
from bmilang.compiler.recognition.definite import is_kept_definite
from bmilang.compiler.rewrites.bound_decay import BoundDecay
from bmilang.compiler.rewrites.bound_maxima import BoundMaxima
from bmilang.compiler.rewrites.chain import Answer, Chain
from bmilang.compiler.rewrites.eliminate_lyapunov import EliminateLyapunov
from bmilang.compiler.rewrites.lower_atoms import LowerAtoms
from bmilang.compiler.rewrites.remove_levels import RemoveLevels
from bmilang.compiler.space import Space
from bmilang.driver.options import Options
from bmilang.driver.proving.loops import LoopTerms, unsupported
from bmilang.driver.proving.polynomials import polynomials_of, require_bounds, stated_box
from bmilang.driver.proving.search import Incumbent, branch_and_bound
from bmilang.driver.results.verify import verify
from bmilang.driver.routes.diagnosis import HiddenMode
from bmilang.driver.routes.route import carried_back, find_answer
from bmilang.driver.running.monitor import INTERRUPTED, Monitor
from bmilang.errors import ModelError, TooLargeError
from bmilang.language.constraints import ExpressionConstraint
from bmilang.language.expressions.graph import Point
from bmilang.language.expressions.variable import Variable
from bmilang.numerics.arrays import Array, Vector
from bmilang.numerics.boxes.lifting import Lifting, Polynomials
from bmilang.solvers.branching.relaxed_bounds import RelaxedBounder, branching_set, tightened
from bmilang.solvers.branching.tree import Bounder, Boxes, Tree

# The first local search is brief, since the boxes will show what it misses.
_FIRST_STARTS, _FIRST_SHARE = 3, 0.3
# A relaxed solution is only a start, and a search from it costs a hundred boxes or more. The first
# is in this round, unless there is no feasible point yet, and the waits grow by this factor.
_FIRST_SEARCH, _BACKING_OFF = 6, 2
# A centre that beats the best point by less than this share of the gap is taken as it is.
_WORTH_A_SEARCH = 0.1
# A grid has three nodes or more for each gain.
_LARGEST_GRID = 20_000
# A norm counts as zero at this share of what a search neglects.
_OF_NEGLIGIBLE = 0.01
# Any other cost does at this share of its terms.
_NEAR_ZERO = 1e-6
# Beyond this many, one relaxation takes seconds, and no search would end.
_MOST_BRANCHED = 40


def prove_optimum(model: Model, given: Point, options: Options, monitor: Monitor) -> Answer:
    assert options.gap
    local = replace(options, method="auto", starts=options.starts or _FIRST_STARTS)
    chain = _relaxable(model, options.eliminate)
    try:
        with monitor.sharing(_FIRST_SHARE):
            first = find_answer(model, given, replace(local, gap=options.gap / 2), monitor)
    except HiddenMode as mode:
        refused = Answer(model.completed(given), "global", (Farkas(),), notes=(str(mode),))
        return _for_definite(refused, model, chain)
    if first.is_solved:
        return first
    local = replace(local, starts=1, gap=None)
    answer, is_short = _searched(model, _Search(chain, local, options, monitor), first, options)
    if is_short and model.is_algebraic and chain.model.loops and not monitor.should_stop():
        # A Lyapunov matrix that could not be rebuilt has constraints that matter.
        search = _Search(_relaxable(model, eliminate=False), local, options, monitor)
        with suppress(ModelError):
            answer = _searched(model, search, answer, options)[0]
    return _for_definite(answer, model, chain)


def _searched(
    model: Model, search: _Search, first: Answer, options: Options
) -> tuple[Answer, bool]:
    """Also says whether the model's best point is outside the gap."""
    chain, monitor = search.chain, search.monitor
    with monitor.lifting(lambda point: chain.invert(Answer(point)).point, chain.original_cost):
        bound = search.run(chain.lift(first.point), first.bound)
    found = [first]
    if search.has_moved:
        found.append(carried_back(chain, Answer(search.best), search.local, monitor))
    checked = [(verify(model, answer.point, options.full_check), answer) for answer in found]
    best, answer = min(checked, key=lambda pair: (not pair[0].feasible, pair[0].cost))
    verdict: Any = None
    notes = [note for note in answer.notes if best.feasible] + search.notes
    left = best.cost - bound if best.feasible else math.inf
    is_short = not left <= search.incumbent.gap * abs(best.cost) or not best.feasible
    if bound == math.inf and not best.feasible:
        verdict, stable = "infeasible", "makes the loop stable and " * bool(chain.model.norms)
        notes.append(f"It is proved that no point within the bounds {stable}meets the constraints.")
    elif is_short and left <= search.incumbent.floor_at(best.cost):
        verdict = "optimal"
        notes.append(f"So near zero, the gap counts as closed at {search.incumbent.floor:.2g}.")
    answer = replace(
        answer,
        method="global",
        evidence=(
            *answer.of_kind(Stationary),
            DualPoint(bound, resolution=search.incumbent.floor_at(best.cost)),
        ),
        notes=tuple(notes),
    )
    return answer, is_short and verdict not in ("optimal", "infeasible")


def _for_definite(answer: Answer, model: Model, chain: Chain) -> Answer:
    """Elimination reads P ⪰ 0 as P ≻ 0. With a singular P, a loop need not be stable."""
    kept = set(chain.model.variables)
    gone = (v for v in model.variables if v.symmetric and v not in kept and chain.model.loops)
    lax = [v for v in gone if not (is_kept_definite(model, v) or _is_in_strict_product(model, v))]
    if not lax:
        return answer
    names = " and ".join(v.name for v in lax)
    note = f"The proof takes {names} to be definite; bl.strict({lax[0].name} >> 0) says so."
    return replace(
        answer,
        evidence=() if answer.is_impossible else answer.evidence,
        notes=(*answer.notes, note),
    )


def _is_in_strict_product(model: Model, P: Variable) -> bool:
    own = [c for c in model.constraints if mentions(c._expressions(), P)]
    products = [c for c in own if c._expressions()[0].degree > 1]
    return bool(products) and all(c._strict for c in products)


def _first_search(cost: float) -> int:
    return _FIRST_SEARCH if cost < math.inf else 1


def _relaxable(model: Model, eliminate: bool) -> Chain:
    """Without its Lyapunov matrices if the measures that replace them can be bounded."""
    if eliminate:
        chain = Chain(model, (EliminateLyapunov, RemoveLevels, BoundDecay))
        if chain.model.loops and not unsupported(chain.model):
            return chain
    if model.is_algebraic:
        return Chain(model, (LowerAtoms, BoundMaxima))
    if (measure := unsupported(model)) is not None:
        raise ModelError(
            f'"global" has no bound for {measure!r:.60}. It knows norms, abscissas, radii, pole '
            'regions in continuous time, and polynomials; use method="auto".'
        )
    return Chain(model, (RemoveLevels, BoundDecay))


class _Search:
    def __init__(self, chain: Chain, local: Options, options: Options, monitor: Monitor) -> None:
        self.chain, self.model, self.local = chain, chain.model, local
        self.workers, self.monitor = options.workers, monitor
        self.incumbent = Incumbent(math.inf, self._improve, options.gap or 0.0)
        self.space = Space.of(self.model.variables)
        self.best: Point = {}
        self.has_moved = self._is_empty = False
        self.notes: list[str] = []
        self._rounds = self._last_search = 0

    def run(self, start: Point, known: float) -> float:
        """The bound. `known` is one from elsewhere."""
        self.best = self.model.completed({v: start[v] for v in self.model.variables if v in start})
        self._offer(self.best)
        self.has_moved = False
        try:
            found = self._for_loops() if self.model.loops else self._for_polynomials()
        except KeyboardInterrupt:
            self.monitor.stopped = INTERRUPTED
            return known
        except TooLargeError:
            found = None
            self.notes.append("The relaxation is too large for memory, so boxes were not searched.")
        if found is None:
            return max(known, self.incumbent.cutoff if self._is_empty else known)
        bounder, first = found[0], Boxes.first(*found[1:], known)
        tree = branch_and_bound(
            bounder, first, self.incumbent, self.workers, self.monitor, self._report
        )
        boxes = f"{tree.visited:,} box{'es' * (tree.visited != 1)}"
        self.notes.append(f"The bound comes from {boxes}.")
        if tree.stuck and tree.bound < self.incumbent.cutoff:
            self.notes.append("Rounding keeps it from closing in some; narrower bounds may help.")
        return self._bound(tree)

    def _bound(self, tree: Tree) -> float:
        # Relaxed boxes have given up their points above the cutoff.
        return min(tree.bound, self.incumbent.cost if self.model.loops else self.incumbent.cutoff)

    def _report(self, tree: Tree) -> None:
        cost, bound = self.incumbent.cost, self._bound(tree)
        self.monitor.note("branch", cost, 0.0 if cost < math.inf else math.inf, bound)
        with self.monitor.lifting(lambda _: self.best):
            self.monitor.announce(np.zeros(0))

    def _offer(self, point: Point) -> None:
        violation, cost = self.model.rank(point)
        if not violation and cost < self.incumbent.cost:
            checked = verify(self.model, point, full_check=False)
            if checked.feasible and checked.cost < self.incumbent.cost:
                self.best, self.incumbent.cost, self.has_moved = checked.point, checked.cost, True

    def _improve(self, x: Vector, estimate: float) -> float:
        point, before = self.space.point(x), self.incumbent.cost
        self._offer(point)
        self._rounds += 1
        if self.model.loops:
            gain = before - self.incumbent.cost
            is_due = gain > _WORTH_A_SEARCH * self.incumbent.gap * abs(self.incumbent.cost)
        elif is_due := self._rounds >= (self._last_search * _BACKING_OFF or _first_search(before)):
            self._last_search = self._rounds
        if (
            is_due
            and self.incumbent.cost > self.incumbent.enough
            and not self.monitor.should_stop()
        ):
            self._offer(find_answer(self.model, point, self.local, self.monitor, ()).point)
        return self.incumbent.cost

    def _for_polynomials(self) -> tuple[Bounder, Vector, Vector] | None:
        problem, scales = polynomials_of(self.model, self.space), self._scales()
        stated = np.maximum(*map(abs, stated_box(problem, self.space)))
        terms = [np.prod(stated[list(m)]) for m in problem.monomials[1:]]
        sizes = abs(problem.cost[1:]) * np.minimum(terms, 1.0)
        self.incumbent.floor = _NEAR_ZERO * min(sizes.max(initial=0.0), 1.0)
        if (count := branching_set(problem, np.isfinite(stated)).sum()) > _MOST_BRANCHED:
            self.notes.append(f"With {count} variables to branch on, boxes were not searched.")
            return None
        box = self._tightened(problem, scales)
        if box is None:
            return None
        is_boxed = np.isfinite(box[1] - box[0])
        branching = branching_set(problem, is_boxed)
        if self.monitor.should_stop():
            return None
        require_bounds(self.space, branching & ~is_boxed)
        return RelaxedBounder(
            Lifting(problem, *box, scales, branching), branching, box[1] - box[0]
        ), *box

    def _tightened(
        self, problem: Polynomials, scales: Vector, wanted: Array | None = None
    ) -> tuple[Vector, Vector] | None:
        if self.model.cost is None:
            self.incumbent.enough = 0.0
        box, cutoff = stated_box(problem, self.space), self.incumbent.cutoff
        cutoff = math.inf if self.model.loops else cutoff
        found = None
        if (box[0] <= box[1]).all():
            wanted = None if wanted is None else wanted & ~np.isfinite(box[1] - box[0])
            found = tightened(problem, box, scales, cutoff, self.monitor.should_stop, wanted)
        self._is_empty = found is None
        return found

    def _scales(self) -> Vector:
        space, scales = compile_program(self.model).space, np.ones(self.space.size)
        scales[space.kept] = space.scale
        return scales

    def _for_loops(self) -> tuple[Bounder, Vector, Vector] | None:
        model, scales = self.model, self._scales()
        written = (c for c in model.constraints if isinstance(c, ExpressionConstraint))
        plain = Model(None, tuple(c for c in written if c.expression.degree < math.inf))
        box = self._tightened(polynomials_of(plain, self.space), scales, np.ones(len(scales), bool))
        if box is None:
            return None
        entries, self.space = self.space, eliminate_equalities(model)
        kept = self.space.kept
        is_boxed = np.isfinite(box).all(axis=0)
        require_bounds(entries, np.isin(np.arange(len(scales)), kept) & ~is_boxed)
        low, high = box[0][kept], box[1][kept]
        best = self.best if self.incumbent.cost < math.inf else None
        terms = LoopTerms(self.space, low, high, best)
        bounder = terms.bounder(model, scales[kept])
        objective = compile_program(model).objective
        floor = 0.0 if objective is None else objective.floor(np.zeros(len(kept)))
        self.incumbent.floor = floor * (
            _OF_NEGLIGIBLE if objective and objective.is_nonnegative else _NEAR_ZERO
        )
        if not len(kept) or bounder.grid.size > _LARGEST_GRID:
            self.notes.append(
                f"With {len(kept)} gains, boxes were not searched; they suit up to nine."
            )
            return None
        if best is None and not any(p.is_never_stable for p in bounder.polynomials):
            for x in (marginal := terms.marginal_points(model, scales[kept])):
                self._offer(self.space.point(x))
            if len(marginal) and self.incumbent.cost == math.inf:
                self.notes.append(
                    "A pole stays within rounding of the edge of stability, where nothing can be "
                    "proved, so boxes were not searched."
                )
                return None
        return bounder, low, high
