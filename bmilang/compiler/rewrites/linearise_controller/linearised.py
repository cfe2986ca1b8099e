"""The inequalities in the new variables: built by one rule, and then tested against the old."""

from collections.abc import Iterator
from itertools import compress
from typing import NamedTuple

import numpy as np

from bmilang.compiler.rewrites.change_variables.algebra.words import (
    Letter,
    Symbol,
    Word,
    between,
    product,
)
from bmilang.compiler.rewrites.linearise_controller.congruences import (
    Blocks,
    Congruence,
    matrix,
    plant_weights,
)
from bmilang.compiler.rewrites.linearise_controller.controller import Controller, reader, unshifted
from bmilang.compiler.rewrites.linearise_controller.inequality import Inequality
from bmilang.compiler.rewrites.linearise_controller.spelling import (
    Alphabet,
    Values,
    by_scalars,
    renamed,
    total,
)
from bmilang.language.expressions.graph import Point
from bmilang.language.expressions.variable import Variable
from bmilang.numerics.arrays import Array, symmetric

# An entry of the new inequality may differ from the old one's by this share of its terms.
_AGREEMENT = 1e-11


class _Pair(NamedTuple):
    """Π'P Σ old T = Σ new, for the congruence T of the whole inequality; or T' Σ old T = Σ new."""

    F: Inequality
    has_P: bool
    old: list[Word]
    new: list[Word]


class Linearised:
    """One congruence on one loop. `words` gives each inequality; `is_exact` then tests them all."""

    def __init__(self, congruence: Congruence, controller: Controller, alphabet: Alphabet) -> None:
        self.congruence, self.controller, self._alphabet = congruence, controller, alphabet
        self.P = P = _variable(alphabet.P.symbol)
        shape = (controller.order,) * 2
        self._unknowns = {
            name: Symbol(
                Variable(shape, symmetric=P.symmetric, name=f"{name}({P.name})"), P.symmetric
            )
            for name in congruence.unknowns
        }
        self._new = {
            gain.letter.symbol: _twin(gain.letter.symbol) if gain.is_changed else gain.letter.symbol
            for gain in controller.gains
        }
        self._carried = {S: _twin(S) for S in alphabet.carried}
        eye = np.eye(len(controller.is_own))
        self._halves = eye[:, ~controller.is_own], eye[:, controller.is_own]
        self._pairs: list[_Pair] = []
        self._has_product = False

    def words(self, F: Inequality) -> list[Word]:
        """In a word with a gain, the new gain takes up N and S, and all terms in the unknowns.

        In any other, N and S meet only zeros, and the one product Y A X goes into the new AK.
        """
        right, left, middle = self.congruence[:3]
        T = {has_gain: self._on_windows(F, self._spelled(right, has_gain)) for has_gain in (0, 1)}

        def changed(old: list[Word], has_P: bool) -> list[Word]:
            new = []
            for word in old:
                has_gain = self._has_gain(word)
                before = self._spelled(left, has_gain) if has_P else [w.T for w in T[has_gain]]
                new += product(product(before, [renamed(word, self._new)]), T[has_gain])
            self._has_product |= not has_P and any(len(word.letters) > 1 for word in new)
            new = [word for word in new if len(word.letters) <= 1]
            self._pairs.append(_Pair(F, has_P, old, new))
            return new

        # Between two windows, Π'SΠ is simply the new S.
        is_carried = [self._alphabet.pattern(word) == "S" for word in F.words]
        words = [renamed(word, self._carried) for word in compress(F.words, is_carried)]
        others = compress(F.words, np.logical_not(is_carried))
        for scalars, group in by_scalars(others).items():
            words += [word._replace(scalars=scalars) for word in changed(group, False)]
        for window, scalars, group in F.terms:
            shift, rest = self._shift(F, group)
            new = changed(rest, True) + product(self._spelled(middle, False), [Word((shift,))])
            words += product([Word((F.windows[window],), (), scalars)], new)
        return words

    def _shift(self, F: Inequality, words: list[Word]) -> tuple[Array, list[Word]]:
        """The part of G in P G that is a multiple of P itself in each window, and the rest."""
        is_own = self.controller.is_own
        shift, rest = np.zeros((len(is_own), F.size)), [word for word in words if word.letters]
        for C in (word.constants[0] for word in words if not word.letters):
            for U in F.windows:
                A = C @ reader(U)
                shift += A.diagonal()[is_own][0] * U.T
                C = np.where(U.any(axis=1), unshifted(A, is_own) @ U.T, C)
            rest.append(Word((C,)))
        return shift, rest

    def _spelled(self, blocks: str, has_gain: int) -> list[Word]:
        words = []
        for k, name in enumerate(blocks):
            rows, columns = self._halves[k // 2], self._halves[k % 2]
            if name in ("INS" if has_gain else "I"):
                words.append(Word((rows @ columns.T,)))
            elif name in self._unknowns and not has_gain:
                words.append(Word((rows, columns.T), (Letter(self._unknowns[name]),)))
        return words

    def _on_windows(self, F: Inequality, Pi: list[Word]) -> list[Word]:
        """T, which is Π in each window and I elsewhere."""
        inside = (word for U in F.windows for word in between(reader(U), Pi, U.T))
        return [Word((np.diag(1.0 * ~F.is_state_row),)), *inside]

    def is_exact(self, has_plant_blocks: bool = True) -> bool:
        """Whether the congruence, with the gains put back, gives the new words at random points.

        Dense N and S show that the controller's coordinates do not matter. The rest is diagonal,
        and each input and output of the controller is tried alone, so that no entry of the plant's
        matrices is added to one in other units, where an error in it could hide.
        """
        rng, n = np.random.default_rng(0), self.controller.order
        unknowns = self.congruence.unknowns
        dense = {name: np.linalg.qr(rng.normal(size=(n, n)))[0] for name in "NS"}
        diagonal = {name: np.diag(rng.uniform(0.5, 1.5, n)) for name in ["N", "S", *unknowns]}
        trials = [dense | dict.fromkeys(unknowns, np.zeros((n, n))), diagonal]
        if not has_plant_blocks:
            return self._agrees(trials[0], rng)
        return not self._has_product and all(self._agrees(blocks, rng) for blocks in trials)

    def _agrees(self, blocks: Blocks, rng: np.random.Generator) -> bool:
        Pi, left = (self._in_order(matrix(names, blocks)) for names in self.congruence[:2])
        congruences = [total(self._on_windows(pair.F, [Word((Pi,))]), {}) for pair in self._pairs]
        others = {x.symbol for pair in self._pairs for word in pair.old for x in word.letters}
        known = {s: rng.normal(size=s.expression._dims) for s in others.difference(self._new)}
        known |= {symbol: blocks[name] for name, symbol in self._unknowns.items()}
        for count, gains in enumerate(self._probes(rng)):
            # The words are affine in the gains, so the first probe alone has those without any.
            old = known | self.controller.original(gains, blocks, has_plant=not count)
            new = known | {self._new[symbol]: K for symbol, K in gains.items()}
            for (F, has_P, *sides), T in zip(self._pairs, congruences, strict=True):
                before, after = ([w for w in s if not count or self._has_gain(w)] for s in sides)
                if not (before or after):
                    continue
                zero, first = (
                    np.zeros((len(Pi) if has_P else F.size, F.size)),
                    left if has_P else T.T,
                )
                error = first @ (zero + total(before, old)) @ T - total(after, new)
                sizes = abs(first) @ (zero + total(before, old, is_size=True)) @ abs(T)
                if not (abs(error) <= _AGREEMENT * (sizes + total(after, new, True))).all():
                    return False
        return True

    def _has_gain(self, word: Word) -> bool:
        return any(x.symbol in self._new or x.symbol in self._new.values() for x in word.letters)

    def _probes(self, rng: np.random.Generator) -> Iterator[Values]:
        """Zero gains; then AK, each column of BK, each row of CK, and each of both of DK."""
        zero = {symbol: np.zeros(symbol.expression._dims) for symbol in self._new}
        yield zero
        for gain in self.controller.gains:
            rows, columns = gain.rows, gain.columns
            inputs, outputs = np.eye(len(columns))[~columns], np.eye(len(rows))[~rows]
            pairs = [(rows, columns)]
            pairs += [(part, y) for y in inputs for part in (rows, ~rows)]
            pairs += [(u, part) for u in outputs for part in (columns, ~columns)]
            for mask in (mask for pair in pairs if (mask := np.outer(*pair)).any()):
                K = mask * rng.uniform(0.5, 1.5, mask.shape)
                K, variable = K.T if gain.letter.is_transposed else K, gain.variable
                yield zero | {gain.letter.symbol: variable._unpack(variable._pack(K))}

    def _in_order(self, M: Array) -> Array:
        order = np.hstack(self._halves)
        return order @ M @ order.T

    def original_point(self, point: Point, growth: float = 1.0) -> Point:
        """With P and the gains. P's block for the controller is `growth`² times the plant's."""
        blocks = {name: _value(symbol, point) for name, symbol in self._unknowns.items()}
        blocks |= self.congruence.factors(blocks)
        weights, ones = plant_weights(blocks), np.ones(self.controller.order)
        rows = np.append(weights, ones)
        inverse = np.linalg.inv(rows[:, None] * matrix(self.congruence.right, blocks)) * rows
        P = blocks["P"] if "P" in blocks else inverse.T @ matrix(self.congruence.left, blocks)
        order = np.hstack(self._halves)
        matrices = {self.P: P.T if self._alphabet.P.is_transposed else P}
        for S, new in self._carried.items():
            matrices[_variable(S)] = inverse.T @ order.T @ _value(new, point) @ order @ inverse
        unit = growth * np.exp(np.log(weights).mean())
        scales = np.append(ones, unit * ones)
        found = {v: self._in_order(M * np.outer(scales, scales)) for v, M in matrices.items()}
        found = {v: symmetric(M) if v.symmetric else M for v, M in found.items()}
        blocks |= {"N": blocks["N"] * unit, "S": blocks["S"] / unit}
        new_gains = {old: _value(new, point) for old, new in self._new.items()}
        gains = self.controller.original(new_gains, blocks)
        return {**point, **found} | {_variable(symbol): K for symbol, K in gains.items()}


def _value(symbol: Symbol, point: Point) -> Array:
    """Zero if the change has left it in no inequality."""
    return point.get(_variable(symbol), np.zeros(symbol.expression._dims))


def _variable(symbol: Symbol) -> Variable:
    assert symbol.variable is not None
    return symbol.variable


def _twin(symbol: Symbol) -> Symbol:
    old = _variable(symbol)
    pattern = None if old.pattern is None else old.pattern.reshape(old._dims)
    new = Variable(old._dims, name=f"new {old.name}", symmetric=old.symmetric, pattern=pattern)
    return Symbol(new, old.symmetric)
