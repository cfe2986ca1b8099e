"""From a kind and a seed to the verdicts on two statements of one problem."""

import time
import warnings
from collections import Counter
from typing import NamedTuple

import numpy as np

import bmilang as bl

from . import atoms, change_of_variables, full_order, global_search, linearised, lmi, worst_case
from .units import Units
from .verdicts import FALSE, TRUE, UNDECIDED, Verdict, flips

KINDS = {
    "lmi": lmi.FAMILIES,
    "change_of_variables": change_of_variables.FAMILIES,
    "linearised": linearised.FAMILIES,
    "atoms": atoms.FAMILIES,
    "full_order": full_order.FAMILIES,
    "global": global_search.FAMILIES,
    "worst_case": worst_case.FAMILIES,
}
# In decades: each problem is stated once in plain or mild units, and once in awkward ones.
SPREADS = ((0, 1, 2, 3), (4, 6, 9, 9))


class Case(NamedTuple):
    """One solve. It is flipped if it contradicts the first statement of its problem."""

    kind: str
    family: str
    seed: int
    spread: int
    verdict: Verdict
    is_flipped: bool
    seconds: float

    @property
    def is_wrong(self):
        return self.verdict.outcome == FALSE or self.is_flipped

    def __str__(self):
        outcome, status, reason, *_ = self.verdict
        where = f"{self.kind} {self.family} seed {self.seed} spread {self.spread}"
        flipped = " and flipped" * self.is_flipped
        return f"{outcome}{flipped}: {where}: {status}" + f": {reason}" * bool(reason)


def family_of(kind, seed):
    """Consecutive seeds go round the families of a kind."""
    return KINDS[kind][seed % len(KINDS[kind])]


def run(kind, seed):
    family, cases = family_of(kind, seed), []
    for statement, spreads in enumerate(SPREADS, 1):
        rng, began = np.random.default_rng([seed, statement]), time.process_time()
        units = Units(rng, int(rng.choice(spreads)))
        verdict = verdict_of(family, np.random.default_rng([seed, 0]), units)
        is_flipped = any(flips(case.verdict, verdict) for case in cases)
        seconds = time.process_time() - began
        cases.append(Case(kind, family.__name__, seed, units.spread, verdict, is_flipped, seconds))
    return cases


def verdict_of(family, rng, units):
    """A refusal in bmilang's own words claims nothing. Any other exception is a failure."""
    with warnings.catch_warnings(action="ignore"):
        try:
            return family(rng, units)
        except bl.BmilangError as error:
            return Verdict(UNDECIDED, "refused", str(error))
        except Exception as error:
            return Verdict(FALSE, "crashed", repr(error))


def tally(cases):
    counts = Counter({TRUE: 0, UNDECIDED: 0, FALSE: 0})
    counts.update(case.verdict.outcome for case in cases)
    counts["flipped"] = sum(case.is_flipped for case in cases)
    return counts
