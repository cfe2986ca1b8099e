"""A measured response, from arrays, python-control or a file."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from bmilang.errors import InputError
from bmilang.io.formats.detect import describe
from bmilang.io.formats.reading import noted
from bmilang.io.responses.labels import RADIANS_PER_SECOND, given_unit
from bmilang.io.responses.response_files import from_table, read_measurement
from bmilang.language.data import real_data
from bmilang.language.systems.conversion import as_any_system
from bmilang.language.systems.measured import measured_system, samples_of
from bmilang.language.systems.statespace import StateSpace
from bmilang.numerics.systems.response import boundary_points


def frd(
    response: Any,
    omega: Any = None,
    dt: float | None = None,
    *,
    unit: str | None = None,
    columns: str | Sequence[str] | None = None,
    struct: str | None = None,
    integrators: int | None = None,
    unstable_poles: int | None = None,
    stabilised_by: Any = None,
) -> StateSpace:
    """A system that is known only by its frequency response. Connect it like any other.

    It is linear between its samples. A norm is that over its band, and a loop is stable if
    det(I + L) winds as it must. The plant is taken as stable, unless the last three arguments say
    otherwise.

    Parameters
    ----------
    response : array, path or system
        Complex: outputs × inputs × frequencies, or one row. Or a .mat, .npz or CSV file, or an FRD
        of python-control. Or, with `omega`, a system to take samples of.
    omega : array, optional
        The frequencies, in rad/s or in `unit`.
    dt : float, optional
        The sample time. By default it is the source's own, or else 0 for continuous time.
    unit : str, optional
        Of frequencies that do not state one: ``"Hz"``, ``"kHz"``, ``"rad/s"``, ...
    columns : str or list of str, optional
        What the columns of a table hold, if its header does not say: ``"Hz dB deg"``,
        ``"rad/s re im"``, ``"Hz - abs rad"``. A ``-`` skips one.
    struct : str, optional
        The struct or object to read, if the file holds several responses.
    integrators, unstable_poles : int, optional
        How many poles the plant has at s = 0, and how many in the open right half-plane.
    stabilised_by : system or gain, optional
        In their place, a controller K for which ``feedback(G, K)`` is known to be stable.

    Returns
    -------
    StateSpace
        It has no matrices, but `omega` in rad/s, and `response`.

    Raises
    ------
    InputError
        If the source is damaged, or leaves a unit or the meaning of a column open.

    Examples
    --------
    >>> w = np.geomspace(0.01, 100, 400)
    >>> G = bl.frd(np.exp(-np.sqrt(1j * w)), w)
    >>> round(bl.margins(5 * G).gain, 1)
    4.6
    """
    poles, unit = (integrators, unstable_poles, stabilised_by), given_unit(unit)
    if isinstance(response, str | os.PathLike):
        if omega is not None:
            raise InputError("A file has its own frequencies; leave out omega.")
        with noted(describe(response)):
            G, w, own = read_measurement(response, unit, columns, struct, dt is not None)
            return measured_system(G, w, (own or 0.0) if dt is None else dt, *poles)
    if omega is not None and columns is not None:
        raise InputError("A table has its own frequencies; give omega or columns, not both.")
    if columns is not None:
        G, w, own = from_table(np.asarray(response), unit, columns)
    elif omega is None:
        if not hasattr(response, "omega") or unit not in ("", "rad/s"):
            raise InputError(
                "Give frd(response, omega), or a file, or a table with columns=..., or an FRD of "
                "python-control, which is in rad/s. Several measurements are a list of plants."
            )
        G, w, own = samples_of(response)
    else:
        w = np.asarray(omega)
        w = w * RADIANS_PER_SECOND[unit] if unit and w.dtype.kind in "iuf" else w
        G, own = _sampled(response, w) if hasattr(response, "dt") else (response, None)
    return measured_system(G, w, (own or 0.0) if dt is None else dt, *poles)


def _sampled(system: Any, omega: Any) -> tuple[Any, float]:
    G = as_any_system(system)
    w = real_data(omega, "omega").ravel()
    return G(boundary_points(w * (G.dt or 1.0), G.dt > 0)), G.dt
