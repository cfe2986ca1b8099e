"""Step responses, of systems with delays as of any other."""

import warnings
from typing import Any

import numpy as np

from bmilang.errors import InputError, ModelError, ModelWarning, TooLargeError
from bmilang.language.data import real_data
from bmilang.language.diagrams.ports import ported_loop, pulled_out
from bmilang.language.systems.conversion import as_system
from bmilang.language.systems.statespace import StateSpace
from bmilang.numerics.arrays import Array, Vector
from bmilang.numerics.ported import stepping
from bmilang.numerics.ported.loop import PortedLoop

# An error above this share of the largest output would show in a plot.
_VISIBLE = 1e-3
# A time this share of a sample before it counts as that sample.
_ON_SAMPLE = 1e-9


def step_response(system: Any, times: Any) -> Array:
    """The outputs after a unit step at time zero, from rest. Delays are exact.

    Parameters
    ----------
    system : system
        Its variables are taken at their values.
    times : array
        From 0 up. A sampled system holds its output between samples.

    Returns
    -------
    array
        Outputs × inputs × times; for a scalar system, one number for each time.

    Examples
    --------
    >>> bl.step_response(bl.delay(1) * bl.tf(1, [1, 0]), [0.5, 3]).round(6)
    array([0., 2.])
    """
    t = np.asarray(real_data(times, "times"))
    if not t.size or t.min() < 0:
        raise InputError("times must be one or more numbers from 0 up, as np.linspace(0, 10, 200).")
    if (G := as_system(system).value) is None:
        raise ModelError("step_response needs numbers, but a variable has no value; solve first.")
    y = np.moveaxis((_of_sampled if G.dt else _of_continuous)(G, t.ravel()), 0, -1)
    return y.reshape(t.shape if y.shape[:2] == (1, 1) else (*y.shape[:2], *t.shape))


def _of_sampled(G: StateSpace, times: Vector) -> Array:
    A, B, C, D = G._numbers("step_response")
    # With the step as further states, a power of one matrix advances everything.
    advance = np.block([[A, B], [np.eye(B.shape[1], sum(B.shape), len(B))]])
    samples, places = np.unique(np.floor(times / G.dt + _ON_SAMPLE), return_inverse=True)
    state, outputs = np.eye(len(advance))[:, len(A) :], []
    for count in np.diff(samples, prepend=0).astype(int):
        state = np.linalg.matrix_power(advance, count) @ state
        outputs.append(np.hstack([C, D]) @ state)
    return np.array(outputs)[places]


@np.errstate(all="ignore")
def _of_continuous(G: StateSpace, times: Vector) -> Array:
    if G._has_matrices or pulled_out(G._diagram).samples is not None:
        A, B, C, D = G._numbers("step_response")
        loop = PortedLoop(np.block([[A, B], [C, D]]), len(A), np.zeros(0))
    else:
        loop = ported_loop(G._diagram, {})
    try:
        outputs, error = stepping.step_response(loop, times)
    except OverflowError:
        raise TooLargeError(
            "This neutral loop jumps thousands of times within these times; end them sooner."
        ) from None
    if error > _VISIBLE:
        warnings.warn(
            f"The step response has a relative error of about {error:.0e}, since the system is "
            "very fast for these times; end them sooner.",
            ModelWarning,
            stacklevel=4,
        )
    return outputs
