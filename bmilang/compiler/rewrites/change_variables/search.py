"""Which variables to invert: none at first, and then those in the products that are left."""

from collections import deque
from collections.abc import Iterator
from functools import cached_property

from bmilang.compiler.model import Model
from bmilang.compiler.rewrites.change_variables.algebra.words import Symbol, Word
from bmilang.compiler.rewrites.change_variables.assembly import Assembly
from bmilang.compiler.rewrites.change_variables.change import Change, is_invertible
from bmilang.compiler.rewrites.change_variables.propagation import propagate
from bmilang.compiler.rewrites.change_variables.statements import SpelledModel
from bmilang.compiler.rewrites.fix_scalars import complicating_scalars

# The designs in the literature need five at most, and each costs about a step of a solver.
_MOST_ATTEMPTS = 16
# With more suspects of one kind than this, all are inverted or none.
_MOST_SINGLES = 3


class Attempt:
    def __init__(self, spelled: SpelledModel, chosen: frozenset[Symbol]) -> None:
        self.change = Change(spelled, sorted(chosen, key=lambda X: X.serial))
        self.drafts = propagate(self.change)
        self.assembly = Assembly(self.change, self.drafts)

    @cached_property
    def model(self) -> Model | None:
        """None unless it is affine, given its scalars."""
        return None if self.assembly.obstacles else self.assembly.model

    def suspects(self) -> Iterator[list[Symbol]]:
        """What else to invert, by kind: definite matrices, slack matrices, and multipliers."""
        change = self.change
        words = [word for obstacle in self.assembly.obstacles for word in obstacle.words]
        if not self.assembly.obstacles:
            words = [word for draft in self.drafts for word in self._with_multiplier(draft.words)]
        symbols = {change.origin(symbol) for word in words for symbol in word.symbols}
        # A trace that blocks is an obstacle of its own, so only variables count here.
        free = [X for X in symbols - set(change.inverses) if is_invertible(X, change.spelled)]
        free.sort(key=lambda X: X.serial)
        scalars = [X for X in free if not X.expression.ndim]
        matrices = [X for X in free if X.expression.ndim and self.assembly.obstacles]
        for kind in (
            [X for X in matrices if X.is_symmetric],
            [X for X in matrices if not X.is_symmetric],
            scalars,
        ):
            yield kind
            yield from ([X] for X in kind if len(kind) <= _MOST_SINGLES)

    @staticmethod
    def _with_multiplier(words: list[Word]) -> Iterator[Word]:
        return (word for word in words if word.scalars and len(word.symbols) > 1)


def attempts(spelled: SpelledModel) -> Iterator[Attempt]:
    """The fewest steps from the model as written first."""
    queue, seen = deque([frozenset[Symbol]()]), {frozenset[Symbol]()}
    for _ in range(_MOST_ATTEMPTS):
        if not queue:
            return
        chosen = queue.popleft()
        yield (attempt := Attempt(spelled, chosen))
        for more in (chosen.union(suspects) for suspects in attempt.suspects()):
            queue += [more] * (more not in seen)
            seen.add(more)


def search(model: Model) -> tuple[Attempt | None, list[Attempt]]:
    """The first attempt that leaves an LMI, or else the fewest scalars; and all that were made."""
    made = []
    for attempt in attempts(SpelledModel(model)):
        made.append(attempt)
        if attempt.model is not None and attempt.model.degree <= 1:
            return attempt, made
    left = [(attempt, attempt.model) for attempt in made if attempt.model is not None]
    if not left or complicating_scalars(model) is not None:
        return None, made
    counts = {attempt: len(found) for attempt, new in left if (found := complicating_scalars(new))}
    return min(counts, key=counts.__getitem__, default=None), made
