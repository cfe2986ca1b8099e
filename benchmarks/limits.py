"""How soon oversize input is refused, and how the time for a sum grows with its length."""

import resource
import time

from harness import Figure, bl, log, main, np, tally
from isolated import in_fresh_process

from tests.oversize import OVERSIZE, norm

ADDRESS_SPACE = 4 * 2**30
SHORT, LONG = 2_500, 10_000


def _refusals():
    resource.setrlimit(resource.RLIMIT_AS, (ADDRESS_SPACE, ADDRESS_SPACE))
    seconds = dict.fromkeys(OVERSIZE, np.inf)
    for name, attempt in OVERSIZE.items():
        began = time.process_time()
        try:
            attempt()
        except bl.TooLargeError:
            seconds[name] = time.process_time() - began
        log(name, seconds[name])
    return seconds


def refusals():
    """Each oversize input, in a fresh process with 4 GB of address space."""
    seconds, _ = in_fresh_process(_refusals)
    quick = tally({name: taken < 1 for name, taken in seconds.items()})
    yield Figure("refused within a second", f"{quick}; the slowest {max(seconds.values()):.2f} s")


def _seconds_for_sum(term, count):
    began, total = time.process_time(), 0
    for a in np.linspace(1, 2, count):
        total = total + term(float(a))
    repr(total)
    if isinstance(total, bl.StateSpace):
        total(1j)
    else:
        assert bl.Problem(bl.Minimize(total)).solve(starts=1, workers=1).feasible
    return time.process_time() - began


def sums():
    """Sums built in a loop, printed, and solved or evaluated. Linear time is a ratio of 4."""
    x, h = bl.Variable(), norm()
    terms = {
        "squares": lambda a: (x - a) ** 2,
        "absolute values": lambda a: bl.abs(x - a),
        "multiples of a norm": lambda a: a * h,
        "lags": lambda a: bl.tf(1, [1, a]),
    }
    for name, term in terms.items():
        short, long = (_seconds_for_sum(term, count) for count in (SHORT, LONG))
        log(name, short, long)
        yield Figure(f"{LONG:,} {name}", f"{long:.1f} s, {long / short:.1f} times {SHORT:,}")


if __name__ == "__main__":
    main([refusals, sums])
