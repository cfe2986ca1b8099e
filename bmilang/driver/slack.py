"""The strategy for `slack`: the best value first, and then the smallest gains near it."""

import math
from dataclasses import replace

from bmilang.compiler.model import Model
from bmilang.compiler.rewrites.chain import Answer
from bmilang.compiler.rewrites.smallest_gains import gains_of, smallest_gains
from bmilang.driver.options import Options
from bmilang.driver.routes.route import search_locally
from bmilang.driver.running.budget import LEADING, Budget, Strategy
from bmilang.language.expressions.graph import Point


def with_slack(
    inner: Strategy, model: Model, start: Point, options: Options, budget: Budget
) -> Answer:
    if not (slack := options.slack):
        return inner(model, start, options, budget)
    gains_of(model)
    options = replace(options, slack=None)
    best = budget.run(inner, model, start, options, LEADING)
    if not best.feasible or best.answer.is_endless or budget.is_cancelled:
        return best.answer
    relaxed = smallest_gains(model, best.point, slack)
    again = replace(options, method="auto", variant=None, gap=None)
    with budget.aside("slack"):
        smaller = budget.run(search_locally, relaxed, best.point, again)
    # The size of the gains is 1 at the best point.
    if not smaller.cost < 1:
        return best.answer
    note = (
        f"These are the smallest gains found within {100 * slack:g}% of the best value, "
        f"{budget.reported(best.cost):.7g}."
    )
    return best.answer.moved(smaller.point, stationarity=math.nan, duals={}, notes=(note,))
