"""Print each case that is not true, and a tally by family. Each seed gives two cases."""

import argparse
import sys

from .cases import KINDS, family_of, run, tally
from .verdicts import TRUE


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.planted", description=__doc__)
    parser.add_argument("kind", choices=[*KINDS, "all"])
    parser.add_argument("first_seed", type=int)
    parser.add_argument("count", type=int, help="the number of seeds")
    parser.add_argument("--family", help="skip the seeds of all other families")
    chosen = parser.parse_args()
    groups = {}
    for kind in KINDS if chosen.kind == "all" else [chosen.kind]:
        for seed in range(chosen.first_seed, chosen.first_seed + chosen.count):
            if chosen.family not in (None, family_of(kind, seed).__name__):
                continue
            for case in run(kind, seed):
                groups.setdefault(f"{kind} {case.family}", []).append(case)
                if case.verdict.outcome != TRUE or case.is_flipped:
                    print(case, flush=True)
    everything = [case for cases in groups.values() for case in cases]
    if not everything:
        parser.error("these seeds hold no such case")
    for name, cases in [*sorted(groups.items()), ("in all", everything)]:
        counts = ", ".join(f"{count:3} {outcome}" for outcome, count in tally(cases).items())
        print(f"{name:<38}{counts}; {sum(c.seconds for c in cases) / len(cases):.2f} s a case")
    return any(case.is_wrong for case in everything)


if __name__ == "__main__":
    sys.exit(main())
