"""The system objects of MATLAB and Octave, reduced to the data that defines them."""

import re
from typing import Any

from bmilang.errors import BmilangError, InputError
from bmilang.io.formats.reading import Entries, Unreadable

_READ_CLASSES = ("ss", "tf", "zpk", "frd")
_PARTS = re.compile(r"lti|ltipack\.(ss|tf|zpk|frd)data")
_OTHER_SYSTEMS = re.compile(r"pid(std)?2?|(gen|u|id|spar|mech|lpv|ltv)ss|id(tf|poly|proc|grey)")
_DEFINING = re.compile(
    r"[a-ezpkhw]|num|den|ts|tsam|timeunit_?|.*delay.*|response|freq.*", re.IGNORECASE
)
EXPORT = "[A,B,C,D,Ts] = ssdata(sys); save('system.mat','A','B','C','D','Ts')"
EXPORT_RESPONSE = "[G,omega] = frdata(chgFreqUnit(sys,'rad/s')); save('response.mat','G','omega')"


class SystemObject(Entries):
    """A system that speaks for itself. One with an `error` is a fault only if it is chosen."""

    def __init__(self, kind: str, error: BmilangError | None = None) -> None:
        self.kind, self.error = kind, error

    @property
    def is_undecoded(self) -> bool:
        return self.kind in _READ_CLASSES and not self


def is_decoded(kind: str) -> bool:
    """Whether the properties of this class are needed."""
    return kind in (*_READ_CLASSES, "tfpoly") or bool(_PARTS.fullmatch(kind))


def matlab_object(kind: str, properties: Any = None) -> Any:
    """The entry for an object of class `kind`, given its properties if they are known."""
    if isinstance(properties, dict) and is_decoded(kind):
        if kind in _READ_CLASSES:
            return _system(kind, properties)
        return properties.get("poly", properties)
    if kind.endswith("frd"):
        return _refused(
            kind, f"which cannot be decoded. Export its response with: {EXPORT_RESPONSE}"
        )
    if kind in _READ_CLASSES or _OTHER_SYSTEMS.fullmatch(kind):
        return _refused(kind, f"which cannot be decoded. Export a system called sys with: {EXPORT}")
    return Unreadable(f"it is a MATLAB {kind or 'class'} object; save a numeric matrix")


def _system(kind: str, properties: Entries) -> SystemObject:
    # MATLAB keeps the numbers in Data_, and Octave the sample time in the parent class lti.
    parts = [properties, *(properties.get(name, {}) for name in ("Data_", "lti"))]
    if not all(isinstance(part, dict) for part in parts):
        return _refused(kind, "and an array of systems; save one of them, such as sys(:,:,1)")
    system = SystemObject(kind)
    system.update((k, v) for part in parts for k, v in part.items() if _DEFINING.fullmatch(k))
    return (
        system if system.keys() & {"a", "A", "num", "p", "Response", "H"} else matlab_object(kind)
    )


def _refused(kind: str, reason: str) -> SystemObject:
    return SystemObject(kind, InputError(f"it is a MATLAB {kind} object, {reason}"))
