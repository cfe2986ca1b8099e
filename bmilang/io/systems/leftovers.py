"""What a file holds beside the system that was read, and that could have been part of it."""

from __future__ import annotations

import re
from collections.abc import Collection

from bmilang.errors import InputError
from bmilang.io.formats.reading import note, same_value
from bmilang.io.systems.delays import stated_delays
from bmilang.io.systems.fields import Fields, folded, is_scalar, numeric
from bmilang.io.systems.timing import own_period
from bmilang.numerics.arrays import Matrix, largest_entry

_BLOCK = re.compile(r"(?:d|e(?=k?$))([0-9]{0,2}|[wuyzdpck]{1,2}|mat|matrix)")
_FEEDTHROUGH = re.compile(r".*(feedthr|feedforward|directterm).*")
_NEVER_A_BLOCK = re.compile(r"n[xuwyz]?|ncon|nmeas|x0|bmilangformat")
_NAMES_SHOWN = 8


def check_leftovers(
    fields: Fields,
    blocks: Collection[Matrix],
    ports: tuple[Collection[int], Collection[int]],
    states: int,
    others: re.Pattern[str],
) -> None:
    """Refuse an unused entry that is named like a block, and warn of one that is shaped like one.

    `ports` holds the heights and the widths that a D block may have. Entries whose names match
    `others` belong to the other half of the loop.
    """
    heights, widths = ports
    widest = max(states, *heights, *widths)

    def fits(rows: int, columns: int) -> bool:
        if states > 1 and states in (rows, columns):
            return max(rows, columns) <= widest
        return rows in (states, *heights) and columns in (states, *widths)

    unused = []
    for f in fields.surroundings():
        for name, value in f.entries.items():
            path, M = f.qualified(name), numeric(value)
            if path in fields.used or (f is not fields and f.is_system):
                continue
            if _NEVER_A_BLOCK.fullmatch(folded(name)) or others.fullmatch(name):
                continue
            is_named = _is_block_name(fields, f, name)
            if is_named and f is fields and isinstance(value, dict):
                raise InputError(f"{path} is a struct or an object; save it as a matrix")
            if M is None or M.ndim > 2 or not largest_entry(M):
                continue
            shapes = [M.shape] if M.ndim == 2 else [(1, M.size), (M.size, 1)]
            is_fitting = any(fits(*shape) for shape in shapes)
            if name[0] in "Ee":  # of another shape, it is a modulus or a matrix of disturbances
                is_part = (states, states) in shapes
            else:
                is_part = is_fitting and not any(same_value(M, block) for block in blocks)
            is_near = f is fields or (fields.is_within(f) and not fields.names(name))
            if is_named and is_part and is_near:
                raise InputError(
                    f"{path} looks like a part of the system, but its place is unclear; save it "
                    "beside A under a standard name (E, D, D11 to D22, Dk), or remove it"
                )
            # Of the many numbers in a workspace, only those beside A can pass for a block.
            passes_elsewhere = is_fitting and (is_named or not is_scalar(M))
            if (is_named or is_fitting) if f is fields else passes_elsewhere:
                unused.append(path)
    if unused:
        shown = ", ".join(unused[:_NAMES_SHOWN]) + ", ..." * (len(unused) > _NAMES_SHOWN)
        note(f"not used, though they could belong to the system: {shown}; rename any that do")


def note_rivals(fields: Fields, rivals: list[Fields]) -> None:
    """Name the other systems that could have been meant, unless they repeat this one."""
    if different := [rival.label for rival in rivals if not repeats(rival, fields)]:
        shown = ", ".join(different[:_NAMES_SHOWN])
        note(f"read {fields.label} and not {shown}; choose another with struct=...")


def repeats(rival: Fields, fields: Fields) -> bool:
    """Whether a rival is the same system, saved a second time."""
    return (
        rival.peek("A") is not None
        and all(same_value(_nonzero(fields, name), _nonzero(rival, name)) for name in "ABCDE")
        and (own_period(rival) or 0) == (own_period(fields) or 0)
        and not (stated_delays(rival) or stated_delays(fields))
    )


def _nonzero(fields: Fields, name: str) -> Matrix | None:
    M = fields.peek(name)
    return M if M is not None and largest_entry(M) else None


def _is_block_name(system: Fields, holder: Fields, name: str) -> bool:
    if _FEEDTHROUGH.fullmatch(folded(name)):
        return True
    block = _BLOCK.fullmatch(folded(name))
    # Beside a capital A, d1 is a damping or a length.
    if not block or (name[0].islower() and "a" not in system.entries):
        return False
    # Dd belongs to Ad, if there is such a second system.
    return all(holder.qualified(n) in system.used for n in holder.names("A" + block[1]))
