"""Problems with a planted truth, and an independent judge of what bmilang claims about them.

A family is a function of a generator and of `Units`. It draws a problem in plain units from the
generator alone, states it in the units, solves it, and returns a `Verdict`. No truth comes from
bmilang. `python -m tests.planted KIND FIRST_SEED COUNT` runs any range of seeds.
"""
