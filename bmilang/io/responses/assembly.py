"""Labelled arrays, put together as frequencies in rad/s and one complex response."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bmilang.errors import InputError
from bmilang.io.formats.reading import quoted
from bmilang.io.responses.labels import (
    FREQUENCY,
    IMAGINARY,
    MAGNITUDE,
    PHASE,
    RADIANS_PER_SECOND,
    REAL,
    Meaning,
)
from bmilang.numerics.arrays import Array, Vector

WHOLE = "response"
_SHOWN = 6


class Item(NamedTuple):
    """A column or an array. It is read only if it is needed."""

    label: str
    meaning: Meaning
    read: Callable[[], Array]


def frequencies(items: Sequence[Item], unit: str, fix: str) -> Vector:
    """`unit` is the one that the user gave, if any. `fix` says how to name an item."""
    found = [item for item in items if item.meaning.kind == FREQUENCY]
    stated = [item for item in found if item.meaning.unit] or found
    if not stated:
        raise InputError(f"nothing is labelled as the frequency among {_listed(items)}; {fix}")
    axes = [_in_radians(item, unit) for item in stated]
    if not all(w.shape == axes[0].shape and np.allclose(w, axes[0], 1e-3, 0) for w in axes[1:]):
        raise InputError(f"{_listed(stated)} are all frequencies, but differ; {fix}")
    return axes[0]


def _in_radians(item: Item, unit: str) -> Vector:
    own = item.meaning.unit
    if not (own or unit):
        raise InputError(
            f"{quoted(item.label)} does not say whether it is in Hz or in rad/s; "
            "give unit='Hz' or unit='rad/s'"
        )
    if own and unit and own != unit:
        raise InputError(f"{quoted(item.label)} is in {own}, not in {unit}; leave out the unit")
    values = item.read()
    if np.iscomplexobj(values) or np.squeeze(values).ndim > 1:
        raise InputError(f"{quoted(item.label)} must be one list of real frequencies")
    return np.ravel(values).astype(float) * RADIANS_PER_SECOND[own or unit]


def response(items: Sequence[Item], fix: str) -> Array:
    """With a label such as G12 on each item, outputs × inputs × frequencies."""
    parts = [item for item in items if item.meaning.kind not in ("", FREQUENCY)]
    channels = list(dict.fromkeys(item.meaning.channel for item in parts))
    places = [channel for channel in channels if channel is not None]
    if len(places) < 2:
        return _channel(parts, items, fix)
    rows, columns = (max(indices) + 1 for indices in zip(*places, strict=True))
    if len(places) != rows * columns or min(map(min, places)) < 0:
        raise InputError(
            f"the labels name {len(places)} of the {rows}×{columns} channels; give all, from G11 "
            f"on, or {fix}"
        )
    entries = [
        np.squeeze(_channel([p for p in parts if p.meaning.channel == place], items, fix))
        for place in sorted(places)
    ]
    if any(entry.shape != entries[0].shape or entry.ndim != 1 for entry in entries):
        raise InputError("the channels differ in size; give each one value at every frequency")
    return np.reshape(entries, (rows, columns, -1))


def _channel(parts: Sequence[Item], items: Sequence[Item], fix: str) -> Array:
    """A file may give both forms; the one without units is the more direct."""
    for kinds in ((WHOLE,), (REAL, IMAGINARY), (MAGNITUDE, PHASE)):
        found = [[item for item in parts if item.meaning.kind == kind] for kind in kinds]
        if all(found):
            chosen = [_the_one(rivals, fix) for rivals in found]
            return _joined(chosen, fix) if len(chosen) > 1 else chosen[0].read()
    raise InputError(
        f"found {_listed(items)}, but no real and imaginary part, and no magnitude and phase; {fix}"
    )


def _the_one(rivals: list[Item], fix: str) -> Item:
    """An oscilloscope lists its "Amplitude (Vpp)" beside the "Gain (dB)"."""
    stated = [item for item in rivals if item.meaning.unit] or rivals
    if len(stated) > 1:
        raise InputError(f"any of {_listed(stated)} may be the {stated[0].meaning.kind}; {fix}")
    return stated[0]


@np.errstate(all="ignore")
def _joined(pair: list[Item], fix: str) -> Array:
    first, second = (item.read() for item in pair)
    if np.squeeze(first).shape != np.squeeze(second).shape:
        raise InputError(f"{_listed(pair)} differ in size; give both at the same frequencies")
    second = second.reshape(first.shape)
    if pair[0].meaning.kind == REAL:
        return first + 1j * second
    for item, choice in zip(pair, ("dB or abs", "deg or rad"), strict=True):
        if not item.meaning.unit:
            raise InputError(f"{quoted(item.label)} does not say its unit, {choice}; {fix}")
    size = 10 ** (first / 20) if pair[0].meaning.unit == "dB" else first
    if (size < 0).any():
        raise InputError(f"{quoted(pair[0].label)} is negative in places; is it in dB?")
    return size * np.exp(1j * (np.radians(second) if pair[1].meaning.unit == "deg" else second))


def _listed(items: Sequence[Item]) -> str:
    labels = [quoted(item.label) for item in items if item.label]
    return ", ".join(labels[:_SHOWN]) + ", ..." * (len(labels) > _SHOWN) or "columns with no header"
