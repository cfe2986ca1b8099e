"""BMIs as their papers write them, on seeds that nothing was tuned on."""

from harness import Figure, log, main, tally

# isort: split

import time
import warnings
from collections import defaultdict
from types import SimpleNamespace
from typing import NamedTuple
from unittest.mock import patch

import families
import literature
import more_kinds
import numpy as np
import scipy.linalg
from alternation import alternate

import bmilang as bl

SEEDS, LIMIT = range(100, 110), 60.0
# Without a shortcut, an optimum at infinite gain takes all the time that it is given.
GENERAL_LIMIT = 10.0
CONVEX = [
    *("multiobjective", "robust_filter", "fuzzy_pdc", "norm_bounded", "markov_jump", "dwell_time"),
    *("state_delay", "descriptor", "anti_windup", "data_driven", "positive", "negative_imaginary"),
    "truss",
]


def _checked_riccati(A, B, Q, R, s=None):
    """Where there is no solution, SciPy may return a matrix all the same."""
    X = scipy.linalg.solve_continuous_are(A, B, Q, R, s=s)
    N = X @ B + (0 if s is None else s)
    terms = [A.T @ X, X @ A, Q, -N @ np.linalg.solve(R, N.T)]
    if abs(sum(terms)).max() > 1e-7 * sum(abs(term).max() for term in terms):
        raise np.linalg.LinAlgError("no stabilising solution")
    return X


literature.sl = SimpleNamespace(**vars(scipy.linalg) | {"solve_continuous_are": _checked_riccati})


class Run(NamedTuple):
    kind: str
    verdict: str
    status: str
    seconds: float


def _runs(kinds, seeds, **options):
    for name, kind in kinds.items():
        for seed in seeds:
            case, began = families.draw(kind, seed), time.perf_counter()
            with warnings.catch_warnings(action="ignore"):
                result = case.solve(workers=1, **options)
            run = Run(name, families.verdict(case, result), result.status, result.seconds)
            log(*run[:3], seed, result.value, case.truth, round(time.perf_counter() - began, 1))
            yield run


def _summary(runs):
    missed = defaultdict(int)
    for run in runs:
        missed[run.kind] += run.verdict != "hit"
    listing = ", ".join(f"{kind} {count}" for kind, count in missed.items() if count)
    verdicts = [run.verdict for run in runs]
    return (
        f"{verdicts.count('hit')} of {len(runs)} hit{f' (missed: {listing})' * bool(listing)}, "
        f"{verdicts.count('false')} false; median {np.median([r.seconds for r in runs]):.1f} s"
    )


def default():
    """The 21 kinds, with default options."""
    runs = list(_runs(literature.KINDS, SEEDS, time_limit=LIMIT))
    yield Figure("21 kinds of BMI from the literature", _summary(runs))
    proved = [run.status == "optimal" for run in runs if run.kind in CONVEX]
    yield Figure(f"The {len(CONVEX)} that are convex: `optimal`", f"{sum(proved)} of {len(proved)}")
    tested = ["optimal" in run.status for run in runs if run.kind not in CONVEX]
    yield Figure("The others: `locally_optimal`", f"{sum(tested)} of {len(tested)}")


def general():
    """The 21 kinds by the general path alone."""
    runs = list(_runs(literature.KINDS, SEEDS, time_limit=GENERAL_LIMIT, eliminate=False))
    yield Figure(f"The 21 kinds with `eliminate=False`, in {GENERAL_LIMIT:.0f} s", _summary(runs))


def large():
    """The six large problems."""
    runs = list(_runs(literature.LARGE, SEEDS[2:4], time_limit=LIMIT))
    hit = {f"{run.kind}/{k % 2}": run.verdict == "hit" for k, run in enumerate(runs)}
    measured = f"{tally(hit)}; the slowest in {max(run.seconds for run in runs):.0f} s"
    yield Figure("Six large problems, in two sets of units: hit", measured)


def further():
    """Twelve more kinds, which a model wrote without seeing the solver or trying it."""
    runs = list(_runs(more_kinds.KINDS, SEEDS[:5], time_limit=LIMIT))
    yield Figure("Twelve further kinds, which nothing was tuned on", _summary(runs))


def alternation():
    """The 21 kinds beside alternating LMIs, which get 5 s from each start."""
    level, ahead, stuck = {}, 0, 0
    for name, kind in literature.KINDS.items():
        for seed in SEEDS[:2]:
            with patch.object(bl, "Problem", wraps=bl.Problem) as built:
                families.draw(kind, seed)
            problem = bl.Problem(*built.call_args.args)
            with warnings.catch_warnings(action="ignore"):
                theirs = alternate(problem._model, 5.0)
                result = problem.solve(workers=1, time_limit=LIMIT)
            ours = problem._model.rank(result._point)[1] if result.feasible else np.inf
            log(name, seed, ours, theirs)
            level[f"{name}/{seed}"] = ours <= theirs + 0.01 * abs(theirs)
            stuck += theirs == np.inf
            ahead += ours + 0.01 * abs(ours) < theirs < np.inf
    measured = f"{tally(level)}; better by 1% in {ahead}, and it finds no point in {stuck}"
    yield Figure("Beside alternating LMIs from an LQR or zero gain: no worse by 1%", measured)


if __name__ == "__main__":
    main([default, general, large, further, alternation])
