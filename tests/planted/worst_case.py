"""Worst cases, margins and designs over uncertain parameters."""

from math import inf

import numpy as np

import bmilang as bl

from .checks import Plant, require_at_most
from .units import OPTIONS, TIME_LIMIT, StatedPlant
from .verdicts import FALSE, UNDECIDED, Claim, Truth, judge, judge_enclosure, require

# A robust design is proved to within this share of its value, and keeps 0.2% to spare.
DESIGN_GAP = 0.012


class Dip:
    """floor + (p - centre)² / 8 for p in [-1, 1]. A negative floor opens a narrow window."""

    def __init__(self, rng, units, signs=(1, -1), most_bits=12):
        self.centre = rng.choice([-1, 1]) * rng.integers(8, 56) / 64
        # A sharp peak takes seconds to prove, and a narrow instability no time to find.
        sign = rng.choice(signs)
        self.floor = sign * 2.0 ** -(
            rng.integers(6, most_bits) if sign > 0 else rng.integers(10, 30)
        )
        p, c = units.uncertain(-1, 1), self.centre
        spellings = [(p - c) ** 2 / 8, self.floor], [p * p / 8, -c / 4 * p, c * c / 8 + self.floor]
        self.expression = units.sum(units.either(*spellings))


def _oscillator(units, damping):
    """From w to z it is 1 / (s² + 2·damping·s + 1). The control adds damping."""
    plant = Plant.of(np.zeros((2, 2)), [[0, 0], [1, 1]], [[1, 0], [0, 2]], np.zeros((2, 2)))
    stated = StatedPlant(units, plant._replace(A=bl.bmat([[0, 1], [-1, -2 * damping]])))
    return stated, stated.plant.close(np.zeros((1, 1)))


def _peak(damping):
    return 0.5 / (damping * np.sqrt(1 - damping**2)) if damping > 0 else inf


def _judge_worst(truth, worst, unit):
    return judge_enclosure(truth, worst.value / unit, worst.bound / unit, worst.check)


def _worst_case(measure):
    return bl.worst_case(measure, time_limit=TIME_LIMIT)


def hinf(rng, units):
    dip = Dip(rng, units)
    stated, loop = _oscillator(units, dip.expression)
    worst = _worst_case(bl.hinf_norm(loop))
    return _judge_worst(_peak(dip.floor), worst, stated.norm_units["hinf"])


def h2(rng, units):
    """The parameters enter affinely, so the worst is at a vertex: 1 / √(2·friction·stiffness)."""
    friction, stiffness = 10 ** rng.uniform(-2, 0, 2)
    c, k = units.uncertain(friction, 2 * friction, "c"), units.uncertain(stiffness, 2, "k")
    plant = Plant.of(np.zeros((2, 2)), [[0, 0], [1, 1]], np.eye(2), np.zeros((2, 2)))
    stated = StatedPlant(units, plant._replace(A=bl.bmat([[0, 1], [-k, -c]])))
    worst = _worst_case(bl.h2_norm(stated.plant.close(np.zeros((1, 1)))))
    return _judge_worst((2 * friction * stiffness) ** -0.5, worst, stated.norm_units["h2"])


def abscissa(rng, units):
    dip = Dip(rng, units, most_bits=30)
    stated, loop = _oscillator(units, dip.expression)
    return _judge_worst(-dip.floor, _worst_case(bl.spectral_abscissa(loop)), stated.rate)


def eigenvalue(rng, units):
    """The eigenvalues of [a b; b a] are a ± b, and both entries peak inside the ranges."""
    dip, (top, centre), unit = Dip(rng, units), rng.uniform(0.1, 0.9, 2), units.factor()
    a, b = -dip.expression, top - (units.uncertain(0, 1, "q") - centre) ** 2 * top
    worst = _worst_case(unit * bl.bmat([[a, b], [b, a]]) << 0)
    return _judge_worst(top - dip.floor, worst, unit)


def _judge_margin(truth, loop):
    margin = bl.robust_margin(loop, time_limit=TIME_LIMIT)
    return judge_enclosure(truth, margin.bound, margin.value, margin.check)


def narrow_margin(rng, units):
    dip = Dip(rng, units, signs=[-1])
    reach = abs(dip.centre) - np.sqrt(-8 * dip.floor)
    return _judge_margin(reach, _oscillator(units, dip.expression)[1])


def gain_margin(rng, units):
    """Three lags in a loop. By Routh's test, its gain is between -abc and (a + b)(b + c)(c + a)."""
    (a, b, c), (share, width) = 10 ** rng.uniform(-1, 1, 3), rng.uniform(0.1, 0.9, 2)
    most = (a + b) * (b + c) * (c + a)
    nominal, width = share * most, width * most
    gain = units.uncertain(nominal - width, nominal + width)
    (T, Ti), A = units.frame(3), bl.bmat([[-a, 1, 0], [0, -b, 1], [-gain, 0, -c]])
    truth = min(most - nominal, nominal + a * b * c) / width
    return _judge_margin(truth, units.factor() * Ti @ A @ T)


def check(rng, units):
    """The controller takes away the damping that hid the dip."""
    dip, spare = Dip(rng, units), rng.integers(1, 5) / 16
    stated, _ = _oscillator(units, dip.expression + spare)
    found = bl.check(stated.plant, spare * stated.gain_unit)
    verdict = _judge_worst(_peak(dip.floor), found.worst_case, stated.norm_units["hinf"])
    if found.stable != (dip.floor > 0) and (verdict.status == "proof" or not found.stable):
        return verdict._replace(outcome=FALSE, reason=f"`stable` is {found.stable}")
    return verdict


def _judge_unproved(truth, claim):
    """A design that was only sampled may have missed a case, but its bound must still hold."""
    verdict = judge(truth._replace(low=-inf), claim, lambda: claim.value)
    outcome = FALSE if verdict.outcome == FALSE else UNDECIDED
    return verdict._replace(outcome=outcome, status="sampled", high=inf)


def _judge_design(truth, result, unit, worst_of_design, must_be_negative=False):
    """The value is the worst case that was found; a proof promises only its bound."""
    claim = Claim.of(result, unit)
    if claim.has_point and result.check != "proof":
        return _judge_unproved(truth, claim)

    def cost_of_point():
        worst, found = worst_of_design(), result.worst_case
        verdict = _judge_worst(worst, found, unit)
        require(verdict.outcome != FALSE, f"the worst case {verdict.reason}")
        require(not must_be_negative or found.bound < 0, "the bound allows an unstable loop")
        return min(worst, claim.value)

    verdict = judge(truth._replace(low=min(truth.low, claim.value)), claim, cost_of_point)
    proved = result.worst_case.bound / unit if claim.has_point else inf
    return verdict._replace(high=proved)


def _design(stated, objective, limit):
    K = stated.bounded_gain(-limit, limit)
    result = bl.synthesize(stated.plant, 0, objective, controller=K, starts=1, **OPTIONS)
    return result, result.feasible and stated.plain_controller(result.controller)[3][0, 0]


def _robust(optimum):
    return Truth.at(optimum, is_convex=False, needs_optimum=False, gap=DESIGN_GAP)


def design_for_inequality(rng, units):
    """The least t with [t b; b 1] ⪰ 0 is the largest b², and b peaks inside the range."""
    dip, top, (t,) = Dip(rng, units), rng.uniform(0.5, 2), units.scalars(1)
    F = -np.array([[[0, 0], [0, 1]], [[1, 0], [0, 0]], [[0, 1], [1, 0]]], dtype=float)
    least, unit = (top - dip.floor) ** 2, units.factor()
    problem = bl.Problem(bl.Minimize(unit * t), [units.pencil(F, [t, top - dip.expression])])
    result = problem.solve(starts=1, **OPTIONS)
    claim = Claim.of(result, unit)
    if claim.has_point and result.check != "proof":
        return _judge_unproved(_robust(least), claim)

    def cost_of_point():
        require_at_most([least], float(result[t]))
        return float(result[t])

    return judge(_robust(least), claim, cost_of_point)


def design_for_norm(rng, units):
    """A lag that is slowest inside the range. There its norm is √(1 + K²) / (rate - K)."""
    dip, rate = Dip(rng, units), rng.uniform(0.5, 2)
    plant = Plant.of([[0]], [[1, 1]], [[1], [0], [1]], [[0, 0], [0, 1], [0, 0]])
    stated = StatedPlant(units, plant._replace(A=bl.bmat([[-rate - 8 * dip.expression]])))
    (result, K), rate = _design(stated, "hinf", 4.0), rate + 8 * dip.floor

    def worst():
        return np.hypot(1, K) / (rate - K) if rate > K else inf

    return _judge_design(_robust(1 / np.hypot(1, rate)), result, stated.norm_units["hinf"], worst)


def design_for_stability(rng, units):
    """All the damping that the gain may add just closes the window, or just fails to."""
    dip, limit = Dip(rng, units, (1, 1, -1), most_bits=30), rng.integers(1, 5) / 16
    stated, _ = _oscillator(units, dip.expression - limit)
    result, K = _design(stated, "abscissa", limit)
    truth = _robust(-dip.floor)
    if dip.floor < 0:  # no controller is the right answer, though it need not be proved
        truth = truth._replace(target=0.0)
    return _judge_design(truth, result, stated.rate, lambda: K + limit - dip.floor, True)


FAMILIES = [
    hinf,
    h2,
    abscissa,
    eigenvalue,
    narrow_margin,
    gain_margin,
    check,
    design_for_inequality,
    design_for_norm,
    design_for_stability,
]
