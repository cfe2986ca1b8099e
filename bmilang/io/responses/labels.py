"""What the header of a column, or the name of an array, says that it holds. Nothing is guessed."""

import math
import re
from typing import NamedTuple

from bmilang.errors import InputError
from bmilang.io.formats.reading import quoted

FREQUENCY, REAL, IMAGINARY = "frequency", "real part", "imaginary part"
MAGNITUDE, PHASE = "magnitude", "phase"

_TURN = 2 * math.pi
RADIANS_PER_SECOND = {
    "rad/s": 1.0,
    "Hz": _TURN,
    "mHz": 1e-3 * _TURN,
    "kHz": 1e3 * _TURN,
    "MHz": 1e6 * _TURN,
    "GHz": 1e9 * _TURN,
    "rpm": _TURN / 60,
}
_PER_SECOND = re.compile(
    r"(?<![a-z])rad(ian)?s? *(/|_?per_?|_)? *(s(ec(ond)?)?|timeunit)(?![a-z])", re.I
)
# Other multiples of rad/s, which must not pass for it.
_OTHER_RATE = re.compile(r"[kmµ]rad|(rad|deg|cyc)\w* */|normal|log", re.I)
_WORD = re.compile(r"[kmMG]?Hz|dB[a-zA-Z]*|[A-Z]?[a-z]+|[A-Z]+(?![a-z])|°|[ωφ]")
_CHANNEL = re.compile(
    r"(?<![A-Za-z0-9])[GHPSTghp]_?(?:([1-9])_?([1-9])(?![0-9])|\((\d+), *(\d+)\))"
)
_WORDS = {
    FREQUENCY: "frequency frequencies freq frequenz f w omega ω",
    REAL: "re real",
    IMAGINARY: "im imag imaginary",
    MAGNITUDE: "magnitude mag gain abs modulus amplitude amp ampl",
    PHASE: "phase ph angle arg phi φ",
}
_UNITS = {
    MAGNITUDE: {"db": "dB", **dict.fromkeys(["abs", "lin", "linear", "ratio"], "abs")},
    PHASE: dict.fromkeys(["deg", "degree", "degrees", "°"], "deg")
    | dict.fromkeys(["rad", "radian", "radians"], "rad"),
}
# Analysers write these beside a response, often in its units.
_NO_RESPONSE = {"coherence", "std", "noise", "error", "uncertainty", "margin", "psd", "delay"}


class Meaning(NamedTuple):
    """`kind` and `unit` are empty if the label does not say. `channel` counts from 0."""

    kind: str = ""
    unit: str = ""
    channel: tuple[int, int] | None = None


def meaning_of(label: str) -> Meaning:
    words = _WORD.findall(_PER_SECOND.sub(" ", label))
    folded = {word.lower() for word in words}
    if folded & _NO_RESPONSE:
        return Meaning()
    named = [kind for kind, names in _WORDS.items() if folded & set(names.split())]
    units = {kind: {known[w] for w in folded if w in known} for kind, known in _UNITS.items()}
    channel = _channel(label)
    # In "Gain: Real" and "Gain phase (deg)" the more particular word decides.
    if REAL in named or IMAGINARY in named:
        is_clear = not ((REAL in named and IMAGINARY in named) or units[MAGNITUDE] & {"dB"})
        return Meaning(REAL if REAL in named else IMAGINARY, "", channel) if is_clear else Meaning()
    for kind in (PHASE, MAGNITUDE):
        if kind in named or units[kind]:
            return Meaning(kind, _only(units[kind] - {"abs"} or units[kind]), channel)
    rates = {unit for word in words if (unit := frequency_unit(word))}
    is_angular = _PER_SECOND.search(label) or label.strip().lower() in ("omega", "ω")
    rates |= {"rad/s"} if is_angular else set()
    if _OTHER_RATE.search(_PER_SECOND.sub(" ", label)):
        rates = set()
    return Meaning(FREQUENCY, _only(rates)) if rates or named else Meaning(channel=channel)


def frequency_unit(word: str) -> str:
    """Its usual spelling, or "". Only the case tells mHz from MHz."""
    if word in RADIANS_PER_SECOND:
        return word
    if _PER_SECOND.fullmatch(word.strip()):
        return "rad/s"
    return {"hz": "Hz", "hertz": "Hz", "khz": "kHz", "rpm": "rpm"}.get(word.lower(), "")


def given_unit(unit: object) -> str:
    """The argument `unit`, checked."""
    known = frequency_unit(unit) if isinstance(unit, str) else ""
    if unit is not None and not known:
        raise InputError(
            f"{quoted(str(unit))} is no unit of frequency; choose from "
            + ", ".join(RADIANS_PER_SECOND)
        )
    return known


def _only(units: set[str]) -> str:
    return next(iter(units)) if len(units) == 1 else ""


def _channel(label: str) -> tuple[int, int] | None:
    if not (found := _CHANNEL.search(label)):
        return None
    row, column = (int(index[:6]) - 1 for index in found.groups() if index)
    return row, column
