"""The frequencies and the response in a table, or among the arrays of a file."""

import re
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bmilang._paths import Source
from bmilang.errors import InputError
from bmilang.io.formats.columns import Columns, parse_columns
from bmilang.io.formats.detect import read_entries
from bmilang.io.formats.matlab.objects import SystemObject
from bmilang.io.formats.reading import UNNAMED, Entries, quoted
from bmilang.io.responses.assembly import WHOLE, Item, frequencies, response
from bmilang.io.responses.labels import FREQUENCY, Meaning, frequency_unit, meaning_of
from bmilang.io.systems.choice import choose
from bmilang.io.systems.delays import read_delays
from bmilang.io.systems.fields import Fields, numeric, structs_in
from bmilang.io.systems.timing import own_period
from bmilang.numerics.arrays import Array, Vector, dense

_WANTED = "a frequency response (a complex array, and its frequencies as omega or f_Hz)"
_RESPONSE_NAMES = re.compile(r"[GHP]|frf|resp(onse)?(data)?", re.IGNORECASE)
_NAME_COLUMNS = (
    "name the columns in their order, with - for one to skip, as in columns='Hz dB deg' or "
    "columns='rad/s re im'"
)
_NAME_ARRAYS = "save one complex array and f_Hz or omega, or else f_Hz, mag_dB and phase_deg"


class Measurement(NamedTuple):
    """`dt` is None if the source does not say."""

    response: Any
    omega: Vector
    dt: float | None = None


def read_measurement(
    source: Source,
    unit: str,
    columns: str | Sequence[str] | None,
    struct: str | None,
    is_timed: bool,
) -> Measurement:
    """`is_timed` says that the user gave the sample time."""
    entries = read_entries(source, parse_columns)
    if (table := entries.get(UNNAMED)) is not None:
        return from_table(table, unit, columns)
    if columns is not None:
        raise InputError("the arrays in this file have names; leave out columns")
    fields, _ = choose(entries, _rank, _WANTED, struct)
    return _from_arrays(fields, unit, is_timed)


def holds_response(entries: Entries, struct: str | None) -> bool:
    """Whether they are a table, or a response with no model beside it."""
    if UNNAMED in entries:
        return isinstance(entries[UNNAMED], Columns)
    structs = [f for path, f in structs_in(entries).items() if struct in (None, path)]
    has_model = any(f.is_system and _rank(f) is None for f in structs)
    return not has_model and any(_rank(f) is not None for f in structs)


def from_table(table: Any, unit: str, columns: str | Sequence[str] | None) -> Measurement:
    """From `Columns`, or from a matrix with a row for each frequency."""
    if isinstance(table, Columns):
        labels, read = table.labels, table.numbers
    else:
        if (M := numeric(table)) is None or M.ndim != 2 or M.dtype.kind == "c":
            raise InputError(f"this is one array, with no frequencies; {_NAME_ARRAYS}")
        labels, read = [""] * M.shape[1], lambda column: dense(M)[:, column].astype(float)
    if columns is not None:
        labels = _renamed(labels, columns)
    items = [Item(label, meaning_of(label), partial(read, k)) for k, label in enumerate(labels)]
    omega = frequencies(items, unit, _NAME_COLUMNS)
    return Measurement(response(items, _NAME_COLUMNS), omega)


def _renamed(labels: list[str], columns: str | Sequence[str]) -> list[str]:
    if isinstance(columns, str):
        columns = columns.split(",") if "," in columns else columns.split()
    if not (isinstance(columns, Sequence) and all(isinstance(name, str) for name in columns)):
        raise InputError(f"columns must be words; {_NAME_COLUMNS}")
    if len(columns) != len(labels):
        raise InputError(f"there are {len(labels)} columns, not {len(columns)}; {_NAME_COLUMNS}")
    for name, label in zip(columns, labels, strict=True):
        given, own = meaning_of(name), meaning_of(label)
        if not given.kind and name.strip() != "-":
            raise InputError(f"{quoted(name)} says nothing of its column; {_NAME_COLUMNS}")
        if given.unit and own.unit and given.unit != own.unit:
            raise InputError(f"the column {quoted(label)} is not in {given.unit}; correct columns")
    return [name.strip() for name in columns]


def _items(fields: Fields) -> list[Item]:
    items = []
    for name, value in fields.entries.items():
        if (M := numeric(value)) is not None and np.prod(M.shape) > 1:
            meaning = meaning_of(name)
            if M.dtype.kind == "c" or _RESPONSE_NAMES.fullmatch(name):
                meaning = Meaning(WHOLE, "", meaning.channel)
            items.append(Item(name, meaning, partial(_widened, M)))
    axes = {item.read().size for item in items if item.meaning.kind == FREQUENCY}
    return [item for item in items if axes & {*item.read().shape}]


def _widened(M: Any) -> Array:
    return dense(M).astype(np.result_type(M.dtype, float), copy=False)


def _rank(fields: Fields) -> int | None:
    if isinstance(fields.entries, SystemObject):
        return 0 if fields.entries.kind.endswith("frd") else None
    kinds = {item.meaning.kind for item in _items(fields)}
    return 0 if FREQUENCY in kinds and kinds - {FREQUENCY, ""} else None


def _from_arrays(fields: Fields, unit: str, is_timed: bool) -> Measurement:
    items = _items(fields)
    for name in fields.names("FrequencyUnit", "FreqUnits"):
        if not (stated := frequency_unit(str(fields.entries[name]))):
            raise InputError(f"{name} is {quoted(str(fields.entries[name]))}; use rad/s or Hz")
        if unit not in ("", stated):
            raise InputError(f"{name} is {stated}, not {unit}; leave out the unit")
        unit = stated
    omega, G = frequencies(items, unit, _NAME_ARRAYS), response(items, _NAME_ARRAYS)
    is_object = isinstance(fields.entries, SystemObject)
    if not is_object and (step := own_period(fields)) and not is_timed:
        raise InputError(
            f"the file states a sample time of {step:g}, which may be the analyser's or the "
            f"plant's; give dt={step:g} for a sampled plant, or dt=0"
        )
    dt, delays = own_period(fields), read_delays(fields)
    if not delays.are_none and G.shape[-1] == len(omega):
        T = delays.by_channel(*(G.shape[:2] if G.ndim == 3 else (1, 1))) * (dt or 1.0)
        G = G * np.exp(-1j * omega * T[..., None])
    return Measurement(G, omega, dt)
