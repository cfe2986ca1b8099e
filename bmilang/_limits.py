"""The limits on what a user may ask for. docs/scale.md has them in one table."""

from typing import NamedTuple

from bmilang.errors import TooLargeError


class SizeLimit(NamedTuple):
    """`what` completes "The limit on ..."."""

    most: int
    what: str
    fix: str

    def require(self, size: float) -> None:
        if size > self.most:
            given = f"{size:,.0f}" if size < 1e15 else "far more"
            raise TooLargeError(
                f"The limit on {self.what} is {self.most:,}, and this is {given}. {self.fix}"
            )


# Refining the roots takes ten seconds at half this degree.
POLYNOMIAL_DEGREE = SizeLimit(
    1000,
    "the degree of a polynomial in s or z",
    "Its coefficients cannot hold such a system in floating point; give bl.zpk the roots, or "
    "bl.StateSpace the matrices.",
)
# The sections are joined into a dense A, in a time that grows with the cube of the order.
ROOTS = SizeLimit(
    3000, "the order of a zpk or a weight", "Lower the order, or give bl.StateSpace a sparse A."
)
# A dense A of this order takes 800 MB.
REPEATED_STATES = SizeLimit(
    10_000,
    "the states of a power of a system, or of a finite impulse response,",
    "Lower the order, or give bl.StateSpace a sparse A.",
)
# A system that is used twice at each level doubles with each.
CONNECTED_STATES = SizeLimit(
    5_000_000,
    "the states of a connection, with each use counted,",
    "Write 2 * G for G + G, or reduce the parts with bl.minreal.",
)
# Fitting a scaling of half this order takes many seconds, and gains nothing over one of order 20.
SCALING_ORDER = SizeLimit(200, "the order of a scaling", "An order from 4 to 12 is usual.")
# Each is a design of its own.
SWEPT_ORDERS = SizeLimit(
    1000, "the number of orders in a sweep", "Sweep a few, such as order=[0, 1, 2, 4, 8]."
)
# A search passes through three calls for each level, and Python allows 1,000 by default.
MEASURE_DEPTH = SizeLimit(
    300,
    "the nesting of measures",
    "Collect the terms with their weights in a list, for one sum(terms) or bl.maximum(terms).",
)
# A measure that is used twice at each level doubles with each.
MEASURE_TERMS = SizeLimit(
    1_000_000,
    "the terms of a measure, with each use counted,",
    "Write 2 * m for m + m, or bound a measure that recurs by a variable and use that.",
)
# The rows of a relaxation grow with the square of the degree, and its binomial coefficients stay
# exact in floating point only up to 56.
GLOBAL_DEGREE = SizeLimit(
    40, 'the degree of a polynomial under "global"', 'Lower the degree, or use method="auto".'
)
# Boxes are searched for up to nine gains; some more may still meet a bound from elsewhere.
GLOBAL_GAINS = SizeLimit(
    25,
    'the number of gains under "global"',
    'Boxes suit up to nine: fix some gains, or use method="auto".',
)
