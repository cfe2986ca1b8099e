"""In words, what the nearest change of variables leaves in the way."""

from collections.abc import Sequence

from bmilang.compiler.rewrites.change_variables.algebra.frames import selections
from bmilang.compiler.rewrites.change_variables.algebra.words import Letter, Symbol, Word
from bmilang.compiler.rewrites.change_variables.assembly import Obstacle
from bmilang.compiler.rewrites.change_variables.change import Change, name_of
from bmilang.compiler.rewrites.change_variables.search import Attempt
from bmilang.language.constraints import ExpressionConstraint

# A sentence names no more than so many new variables, or choices that were tried.
_MOST_NAMES = 8


def listed(names: Sequence[str]) -> str:
    if len(names) > _MOST_NAMES:
        names = [*names[: _MOST_NAMES - 1], f"{len(names) - _MOST_NAMES + 1} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def nearest_reason(made: Sequence[Attempt]) -> str:
    nearest = min(made, key=_distance)
    change, obstacles = nearest.change, nearest.assembly.obstacles
    inverted = dict.fromkeys(name_of(X) for attempt in made for X in attempt.change.inverses)
    tried = "products as new variables"
    tried += f", and inverting {listed(list(inverted))}" if inverted else ""
    where = f"In the variables {listed(change.steps)}" if change.steps else "As it is written"
    if obstacles:
        reason = _reason(change, obstacles[0])
    else:
        words = (word for draft in nearest.drafts for word in draft.words if len(word.symbols) > 1)
        names = sorted({name_of(s) for word in words for s, _ in word.scalars})
        reason = f"products with {listed(names) or 'scalars'} are left"
    return f"No change of variables makes the model convex; it tried {tried}. {where}, {reason}."


def _distance(attempt: Attempt) -> tuple[bool, int, int]:
    """The fewest kinds of term in the way; but any change has come further than none."""
    change, obstacles = attempt.change, attempt.assembly.obstacles
    words = [word for obstacle in obstacles for word in obstacle.words]
    is_idle = bool(obstacles) and not (change.products or change.refusals or change.inverses)
    return is_idle, len({frozenset(word.symbols) for word in words}), len(change.inverses)


def _reason(change: Change, obstacle: Obstacle) -> str:
    source, words = obstacle
    if isinstance(source, ExpressionConstraint):
        place = f"`{source!r}`" if len(repr(source)) <= 60 else f"`{source!r:.57}...`"
    else:
        place = "the objective" if source is None else f"`{source.expression!s:.60}`"
    for symbol in (change.origin(symbol) for word in words for symbol in word.symbols):
        if symbol in change.refusals:
            return change.refusals[symbol]
    for one in (one for word in words for one in (word, word.T)):
        if gap := _gap(change, one):
            return f"{gap} in {place}"
    for symbol in (s for word in words for s in word.symbols if s.is_opaque):
        own = symbol.expression.variables()
        if hidden := [v for v in own if v in change.gone] or [v for v in own if v.ndim == 2]:
            return f"{place} uses the entries of {listed([v.name for v in hidden])} one by one"
    if not words:
        return f"the bounds in {place} are not convex"
    word = max(words, key=lambda one: len(one.letters))
    term = " ".join([*sorted(map(_power, word.scalars)), *map(_letter, word.letters)])
    return f"{place} keeps a term in {term}, which is neither linear nor a convex square"


def _gap(change: Change, word: Word) -> str:
    """A gain that a constant keeps apart from the inverse that it would absorb."""
    for own, J, partner in zip(word.letters, word.constants[1:], word.letters[1:], strict=False):
        K, Z = own.symbol, partner.symbol
        is_gain = K.variable is not None and not (K.is_symmetric or K in change.origins)
        if is_gain and Z.is_symmetric and not partner.is_inverse and not selections(J.T):
            return (
                f"a constant {len(J)}×{J.shape[1]} matrix stands between {name_of(K)} and "
                f"{name_of(Z)}, as for output feedback,"
            )
    return ""


def _letter(letter: Letter) -> str:
    name = name_of(letter.symbol)
    name = f"({name})" if " " in name else name
    if letter.is_inverse:
        name = name.removesuffix("⁻¹") if name.endswith("⁻¹") else f"{name}⁻¹"
    return name + "'" * letter.is_transposed


def _power(item: tuple[Symbol, int]) -> str:
    symbol, power = item
    return _letter(Letter(symbol, is_inverse=power < 0)) + f"^{abs(power)}" * (abs(power) > 1)
