"""Whether a claim is true, undecided or false. All numbers here are in plain units."""

from math import inf, isfinite, isnan
from typing import NamedTuple

TRUE, UNDECIDED, FALSE = "true", "undecided", "false"

# Each is a share of the numbers that it compares.
GAP = 1e-3  # what `optimal` may miss by, unless another gap was asked for
FAR = 1e-2  # what `locally_optimal` may miss by, where every local optimum is global
VALUE_ERROR = 1e-3  # what a value may gain from the tolerances of the constraints
BOUND_ERROR = 1e-5  # above the error of any truth, and of a bound that is only rounded


class Refuted(Exception):
    """An independent check of a point or a controller failed."""


class Truth(NamedTuple):
    """The least cost lies in [low, high]: at inf if nothing is feasible, at -inf if unbounded."""

    low: float
    high: float
    is_convex: bool = True
    needs_optimum: bool = True  # otherwise any feasible point settles the question
    gap: float = GAP
    target: float = inf  # only a cost below this is feasible
    assumed: float | None = None  # the least cost among definite Lyapunov matrices, if it differs

    @classmethod
    def at(cls, optimum, **more):
        return cls(optimum, optimum, **more)


FEASIBLE = Truth.at(0.0, needs_optimum=False)
INFEASIBLE = Truth.at(inf)
UNBOUNDED = Truth.at(-inf)


class Claim(NamedTuple):
    """What a result says of the least cost."""

    status: str
    value: float = inf
    bound: float = -inf
    assumptions: tuple = ()

    @classmethod
    def of(cls, result, unit=1.0):
        """`unit` is the stated objective over the plain cost; it is negative for a maximum."""
        bound = -inf if result.bound is None else result.bound / unit
        assumptions = getattr(result, "assumptions", ())
        return cls(result.status, result.value / unit, bound, assumptions)

    @property
    def has_point(self):
        return self.status in ("optimal", "locally_optimal", "feasible")


class Verdict(NamedTuple):
    """The claim puts the answer in [low, high], which is how two claims are compared."""

    outcome: str
    status: str
    reason: str = ""
    low: float = -inf
    high: float = inf


def exceeds(a, b, share):
    """Whether a is above b by more than that share of the larger."""
    if isfinite(a) and isfinite(b):
        return a - b > share * max(abs(a), abs(b))
    return a > b


def flips(first, second):
    """Whether two statements of one problem got claims that cannot both hold."""
    return any(exceeds(a.low, b.high, VALUE_ERROR) for a, b in [(first, second), (second, first)])


def judge(truth, claim, cost_of_point):
    """`cost_of_point()` recomputes the cost of the returned point, or raises `Refuted`."""
    ends = _claimed_range(truth, claim)
    try:
        _refute(truth, claim, cost_of_point)
    except Refuted as refuted:
        return Verdict(FALSE, claim.status, str(refuted), *ends)
    if claim.status == "no_feasible_point":
        is_decided = False
    elif claim.has_point and truth.needs_optimum and claim.status != "optimal":
        is_decided = claim.status == "locally_optimal" and truth.is_convex
    else:
        is_decided = True
    return Verdict(TRUE if is_decided else UNDECIDED, claim.status, "", *ends)


def _claimed_range(truth, claim):
    if claim.status == "unbounded":
        return -inf, -inf
    low, high = claim.bound, claim.value if claim.has_point else inf
    if claim.status == "infeasible":
        low = truth.target
    elif claim.status == "optimal":
        low = max(low, high - truth.gap * abs(high))
    return -inf if claim.assumptions and truth.assumed is not None else low, high


def _refute(truth, claim, cost_of_point):
    status, value = claim.status, claim.value
    if status == "unbounded":
        require(truth.low == -inf, f"the least cost is at least {truth.low:.7g}")
        return
    best = truth.assumed if claim.assumptions and truth.assumed is not None else truth.high
    if status == "infeasible":
        require(best >= truth.target, f"there is a point of cost {best:.7g}")
    if claim.has_point:
        require(truth.low < inf, "no point is feasible")
        require(isfinite(value), f"the value is {value}")
        cost = cost_of_point()
        for limit, name in [(cost, "its point's cost"), (truth.low, "the optimum")]:
            is_beaten = isnan(limit) or exceeds(limit, value, VALUE_ERROR)
            require(not is_beaten, f"the value {value:.7g} is below {name}, {limit:.7g}")
        require(not exceeds(value, truth.target, BOUND_ERROR), f"{value:.7g} misses the target")
        best = min(best, max(cost, value))
    is_void = isnan(claim.bound) or exceeds(claim.bound, best, BOUND_ERROR)
    require(not is_void, f"the bound {claim.bound:.7g} is beaten by {best:.7g}")
    if status == "optimal" or (status == "locally_optimal" and truth.is_convex):
        share = truth.gap + BOUND_ERROR if status == "optimal" else max(FAR, truth.gap)
        require(not exceeds(value, best, share), f"the value is {value:.7g}, for {best:.7g}")


def judge_enclosure(truth, low, high, check):
    """For a worst case or a margin, which is claimed to lie in [low, high]."""
    if isnan(low) or isnan(high) or exceeds(low, truth, BOUND_ERROR):
        return Verdict(FALSE, check, f"{truth:.7g} is said to be at least {low:.7g}", low, high)
    if exceeds(truth, high, BOUND_ERROR):
        return Verdict(FALSE, check, f"{truth:.7g} is said to be at most {high:.7g}", low, high)
    return Verdict(TRUE if check == "proof" else UNDECIDED, check, "", low, high)


def require(holds, reason):
    if not holds:
        raise Refuted(reason)
