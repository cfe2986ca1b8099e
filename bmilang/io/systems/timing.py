"""The sample time of a system, wherever its file states it."""

import re

import numpy as np
import scipy.linalg

from bmilang.errors import InputError
from bmilang.io.formats.matlab.objects import SystemObject
from bmilang.io.formats.reading import note, same_value
from bmilang.io.systems.fields import Fields, folded, is_scalar, numeric
from bmilang.numerics.arrays import Matrix, dense, largest_entry

_PERIOD = re.compile(
    r"ts|dt|tsam(p|ple|pling)?|sampl(e|ing)(time|period|interval)(s|sec|seconds)?|timestep"
)
_RATE = re.compile(r"sampl(e|ing)(rate|freq|frequency)hz")
# These speak of sampling, but leave the period or its unit open.
_SAMPLED = re.compile(r"fs|fsample|sampl(e|ing)(rate|freq|frequency)|(ts|dt)[mu]s|(is)?discrete.*")
_MAYBE_PERIOD = re.compile(r"[th]|t[adk]|deltat|(ts|dt).+|.*(period|step|sampl(ing|e[^s])).*")
# Structs that describe the system beside them. Any other may be a simulation's or a signal's.
_DESCRIPTION = re.compile(r"lti|meta(data)?|info|par(am|ams|ameters)?|properties|config")
_SAMPLED_A = ("Ad", "Adisc", "Adiscrete", "Phi")
# Tustin's and Euler's rules come this close to expm(A Ts) - I, at any rate worth sampling at.
_SAMPLING_TOLERANCE = 0.2
# Above this, a matrix exponential would be felt in the time to load.
_MOST_STATES_COMPARED = 500
_UNSTATED_PERIOD, _STATIC_GAIN = -1, -2  # MATLAB's and Octave's marks
_GIVE_DT = "give dt (0 for continuous time), or save the sample time as Ts beside the matrices"


def sample_time(fields: Fields, given: float | None = None) -> float:
    """The period that is stated nearest to the system; 0 for continuous time."""
    unit = fields.entries.get("TimeUnit_", fields.entries.get("TimeUnit"))
    if isinstance(unit, str) and unit not in ("", "seconds"):
        note(f"the unit of time is {unit!r}, and times and frequencies stay in that unit")
    stated = [
        (f, name)
        for f in fields.surroundings()
        for name in _time_names(f)
        # An array of such a name is a signal's time axis, unless it stands in the place of Ts.
        if (M := f.peek(name)) is None or is_scalar(M) or (f is fields and name in ("Ts", "dt"))
    ]
    fields.mark(*(f.qualified(name) for f, name in stated))
    if given is not None:
        return given
    periods = [(f, name, dt) for f, name in stated if (dt := _period(f, name)) is not None]
    if not periods:
        _check_hints(fields)
        return 0.0
    holder, name, dt = periods[0]
    said = f"{holder.qualified(name)} = {dt:g}"
    if dt and not (fields.is_within(holder) or _DESCRIPTION.fullmatch(folded(holder.name))):
        raise InputError(f"{said} may or may not be the system's sample time; {_GIVE_DT}")
    for other, alias, value in periods[1:]:
        if value != dt and other is holder:
            raise InputError(
                f"{name} and {alias} name the same thing but differ; remove or rename one"
            )
        if value != dt:
            note(f"{said} is the sample time, and {other.qualified(alias)} = {value:g} is not used")
    if dt and holder is not fields and sum(f.is_system for f in fields.file.values()) > 1:
        note(f"{said} is taken for the sample time of {fields.label}, one of several systems")
    return dt


def check_time_domain(fields: Fields, A: Matrix, dt: float, is_given: bool) -> None:
    """Refuse a workspace that holds signs that A belongs to the other kind of time."""
    if isinstance(fields.entries, SystemObject):
        return
    if dt and (twin := _sampled_twin(fields, A, dt)):
        raise InputError(
            f"the file holds both A and {twin} beside Ts = {dt:g}, so A may be the continuous "
            f"system and {twin} the sampled one; give dt=0 to read A in continuous time, or save "
            "the sampled matrices alone, as A, B, C, D and Ts"
        )
    for other in () if is_given or fields.path else fields.file.values():
        is_copy = isinstance(other.entries, SystemObject) and same_value(A, other.peek("A"))
        if is_copy and (own := own_period(other)) not in (None, dt):
            raise InputError(
                f"{other.path} has the same A but Ts = {own:g}, not {dt:g}; "
                f"choose it with struct={other.path!r}, or give dt"
            )


def own_period(fields: Fields) -> float | None:
    """The sample time that this very struct states."""
    found = (_period(fields, n) for n in _time_names(fields) if fields.peek(n) is not None)
    return next(found, None)


def _time_names(fields: Fields) -> list[str]:
    names = [n for n in fields.entries if _PERIOD.fullmatch(folded(n)) or _RATE.match(folded(n))]
    # As with the matrices, Ts hides ts and dt hides dT: often a time axis or a temperature.
    usual = {folded(name) for name in names if name in ("Ts", "dt")}
    return [name for name in names if name in ("Ts", "dt") or folded(name) not in usual]


def _period(fields: Fields, name: str) -> float | None:
    dt = fields.number(name)
    if dt and _RATE.match(folded(name)):
        return 1 / dt
    if dt == _STATIC_GAIN and fields.peek("A") is None:
        return 0.0
    return 1.0 if dt == _UNSTATED_PERIOD else dt


def _check_hints(fields: Fields) -> None:
    for f in fields.surroundings():
        for name, value in f.entries.items():
            M = numeric(value)
            is_positive = M is not None and is_scalar(M) and dense(M).item().real > 0
            says_so = isinstance(value, str) and re.fullmatch(r"(?i)discrete.?(time)?", value)
            if says_so or (is_positive and _SAMPLED.fullmatch(folded(name))):
                raise InputError(f"{f.qualified(name)} suggests a sampled system; {_GIVE_DT}")
            if is_positive and _MAYBE_PERIOD.fullmatch(folded(name)):
                fields.mark(f.qualified(name))
                note(
                    f"the system is read in continuous time; if {f.qualified(name)} is its "
                    "sample time, call it Ts or give dt"
                )


def _sampled_twin(fields: Fields, A: Matrix, dt: float) -> str | None:
    """The name of a matrix that is called like A sampled, or is close to it."""
    alike = {
        (f, name): M
        for f in fields.file.values()
        for name, value in f.entries.items()
        if (M := numeric(value)) is not None and M.shape == A.shape and not same_value(M, A)
    }
    for name in fields.names(*_SAMPLED_A):
        if (fields, name) in alike:
            return name
    if not alike or not 1 < A.shape[0] == A.shape[1] <= _MOST_STATES_COMPARED:
        return None
    with np.errstate(all="ignore"):
        sampled = scipy.linalg.expm(np.nan_to_num(dense(A) * dt))
        scale = min(largest_entry(sampled), largest_entry(sampled - np.eye(len(sampled))))
        reach = _SAMPLING_TOLERANCE * scale
        near = (key for key, M in alike.items() if largest_entry(dense(M) - sampled) < reach)
        return next((f.qualified(name) for f, name in near), None)
