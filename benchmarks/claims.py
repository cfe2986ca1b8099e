"""Claims about problems with a planted truth, each stated in two sets of units."""

from harness import Figure, log, main

# isort: split

from joblib import Parallel, delayed

from tests.planted.cases import KINDS, run, tally

# The tests use the seeds from zero. Each seed gives two cases.
FIRST_SEED, CASES = 100_000, 5000


def _measured(cases):
    counts = tally(cases)
    return (
        f"{counts['false']} false and {counts['flipped']} flipped of {len(cases):,}; "
        f"{counts['undecided'] / len(cases):.1%} undecided"
    )


def planted(count=CASES):
    """States, variables, rows, cost and time rescaled by up to 1e±9, and terms reordered."""
    kinds = list(KINDS)
    jobs = [(kinds[k % len(kinds)], FIRST_SEED + k // len(kinds)) for k in range(count // 2)]
    cases = []
    for pair in Parallel(n_jobs=2, return_as="generator")(delayed(run)(*job) for job in jobs):
        cases += pair
        for case in pair:
            if case.is_wrong:
                log(case, f"(python -m tests.planted {case.kind} {case.seed} 1)")
    yield Figure("Planted problems in units of up to 1e±9: all claims", _measured(cases))
    for kind in kinds:
        yield Figure(f"Of those, `{kind}`", _measured([c for c in cases if c.kind == kind]))


if __name__ == "__main__":
    main([planted])
