"""The delays that a file states, under the names that MATLAB gives them."""

import re
from typing import NamedTuple

import numpy as np

from bmilang.errors import InputError
from bmilang.io.formats.matlab.objects import SystemObject
from bmilang.io.formats.reading import note, walk
from bmilang.io.systems.fields import Fields, as_array, folded, is_scalar, numeric
from bmilang.language.blocks import bmat
from bmilang.language.systems.delays.closing import with_internal_delays
from bmilang.language.systems.delays.exact import delay
from bmilang.language.systems.interconnect import append, series
from bmilang.language.systems.statespace import StateSpace
from bmilang.language.systems.tools import minreal
from bmilang.numerics.arrays import Array, Vector, dense, largest_entry

VERSION_NAME, INTERNAL_NAME = "bmilang_format", "InternalDelay"
_DELAY = re.compile(
    r".*(delays?|deadtime)([0-9uwyz]*|time|m?s|sec|steps|samples|matrix|(in|out)(put)?)"
)
_MAYBE_DELAY = re.compile(r"tau|theta|lag")
_KINDS = ("input", "output", "io", "internal")
# An object keeps InputDelay as Delay.Input.
_PLACED = re.compile(
    r"delay\.(input|output|io|internal)|(input|output|io|internal)delay(?:matrix)?"
)


class Delays(NamedTuple):
    """By where they act. They count samples in discrete time."""

    input: Array
    output: Array
    io: Array
    internal: Array

    @property
    def are_none(self) -> bool:
        # Even an internal delay of zero adds channels to B, C and D.
        return not (self.internal.size or any(T.any() for T in self))

    def by_channel(self, outputs: int, inputs: int) -> Array:
        """From each input to each output."""
        before, after = _each(self.input, inputs, "input"), _each(self.output, outputs, "output")
        return after[:, None] + before + self._between(outputs, inputs)

    def _between(self, outputs: int, inputs: int) -> Array:
        if self.io.ndim == 2 and self.io.size > 1 and self.io.shape != (outputs, inputs):
            raise InputError(f"ioDelay must be {outputs}×{inputs}, with a row for each output")
        return _each(self.io, outputs * inputs, "channel").reshape(outputs, inputs)

    def around(self, rational: StateSpace) -> StateSpace:
        """The last channels of the rational part are those of the internal delays."""
        if self.are_none:
            return rational
        dt, unit = rational.dt, rational.dt or 1.0
        if self.internal.size >= min(rational.noutputs, rational.ninputs):
            raise InputError("there are more internal delays than channels; save the system again")
        G = with_internal_delays(rational, unit * self.internal.ravel())
        T = unit * self.by_channel(G.noutputs, G.ninputs)
        # Delays that a whole column or row shares stay outside, where they copy no states.
        before = T.min(axis=0)
        after = (T - before).min(axis=1)
        between = T - before - after[:, None]
        between[between <= 1e-12 * T] = 0
        if between.any():
            if self.internal.size:
                raise InputError("ioDelay stands beside InternalDelay; save ss(sys)")
            rows = [
                [minreal(G[i, j]) * delay(t, dt) for j, t in enumerate(row)]
                for i, row in enumerate(between)
            ]
            G = bmat(rows)
        ends = [
            append(*(delay(t, dt) for t in times)) if times.any() else 1.0
            for times in (before, after)
        ]
        return series(ends[0], G, ends[1])


def _each(times: Array, count: int, kind: str) -> Vector:
    if times.size not in (0, 1, count):
        raise InputError(f"there are {times.size} {kind} delays; give one, or {count}")
    return np.zeros(count) + (times.ravel() if times.size else 0.0)


def stated_delays(fields: Fields) -> dict[str, object]:
    """The entries that are named like a delay and are not zero, by their paths."""
    return {
        path: part
        for f in fields.surroundings()
        for name, value in f.entries.items()
        if _DELAY.fullmatch(folded(name))
        for path, part in walk(value, f.qualified(name))
        if not isinstance(part, dict | list)
        and ((M := numeric(part)) is None or largest_entry(M) or ("Internal" in path and M.size))
    }


def read_delays(fields: Fields) -> Delays:
    """One whose place in the system is open is refused."""
    found: dict[str, Array] = {}
    for path, value in stated_delays(fields).items():
        placed = _PLACED.fullmatch(folded(path.removeprefix(fields.qualified(""))))
        if not placed or not path.startswith(fields.qualified("")):
            raise InputError(
                f"{path} states a delay, but not where it acts; save it beside the system as "
                "InputDelay, OutputDelay or ioDelay, or remove the entry"
            )
        kind, T = placed[1] or placed[2], dense(as_array(value, path))
        if kind in found or not (np.isfinite(T) & (T >= 0)).all():
            raise InputError(f"{path} must be given once, as numbers from zero up")
        found[kind] = T
        fields.mark(path)
    is_whole = isinstance(fields.entries, SystemObject) or fields.names(VERSION_NAME)
    if "internal" in found and not is_whole:
        raise InputError(
            f"{INTERNAL_NAME} states a delay whose channels ssdata leaves out; save the ss object"
        )
    for name in filter(_MAYBE_DELAY.fullmatch, fields.entries):
        if (M := fields.peek(name)) is not None and is_scalar(M) and largest_entry(M):
            fields.mark(fields.qualified(name))
            note(f"{fields.qualified(name)} is not used; if it is a delay, call it InputDelay")
    return Delays(*(found.get(kind, np.zeros(0)) for kind in _KINDS))
