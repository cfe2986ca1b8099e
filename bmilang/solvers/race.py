"""placeholder"""

from bmilang.solvers.bfgs import bfgs
from bmilang.solvers.stabilise import stabilise


def race(program, X, settings):
    X, excess = yield from stabilise(program, X, 200)
    if excess.min() > 0:
        return
    yield from bfgs(program, X[excess.argmin()], settings)
