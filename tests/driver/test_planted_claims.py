"""No claim about a problem with a planted truth is false, and none flips with the units."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.planted.cases import KINDS, run, tally

FAMILIES = [(kind, k) for kind, families in KINDS.items() for k in range(len(families))]
# benchmarks/claims.py takes the seeds above these.
ROUNDS = 1000


@pytest.mark.parametrize(
    ("kind", "index"), FAMILIES, ids=[f"{kind}-{KINDS[kind][k].__name__}" for kind, k in FAMILIES]
)
@settings(max_examples=2)
@given(round_=st.integers(0, ROUNDS))
def test_no_claim_is_false_or_flips(kind, index, round_):
    cases = run(kind, index + round_ * len(KINDS[kind]))
    assert [str(case) for case in cases if case.is_wrong] == []


@pytest.mark.parametrize("kind", KINDS)
def test_most_claims_are_decided(kind):
    """Saying nothing is never false."""
    counts = tally([case for seed in range(5) for case in run(kind, seed)])
    assert counts["true"] >= 7
