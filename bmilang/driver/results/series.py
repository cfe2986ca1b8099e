"""Several solves in a row, shown as one search."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from bmilang.driver.results.result import Result
from bmilang.driver.running.monitor import OUT_OF_TIME, Progress, stop_sentence
from bmilang.language.expressions.variable import Variable


def continuing(options: dict[str, Any], runs: list[Result], seconds: float) -> dict[str, Any]:
    """The options, with a callback that sees all runs as one search."""
    callback = options.get("callback")
    if callback is None or not runs:
        return dict(options)
    iterations, best = sum(run.iterations for run in runs), min(run.value for run in runs)

    def continued(progress: Progress) -> Any:
        count, clock = progress.iteration + iterations, progress.seconds + seconds
        lowest = min(best, progress.best)
        return callback(replace(progress, iteration=count, seconds=clock, best=lowest))

    return {**options, "callback": continued}


def totalled(result: Result, runs: list[Result], seconds: float) -> Result:
    history: list[Any] = []
    elapsed = 0.0
    for run in runs:
        count = len(history)
        history += [
            replace(record, iteration=record.iteration + count, seconds=record.seconds + elapsed)
            for record in run.history
        ]
        elapsed += run.seconds
    return replace(
        result,
        seconds=seconds,
        iterations=sum(run.iterations for run in runs),
        history=tuple(history),
        failures=tuple(failure for run in runs for failure in run.failures),
    )


def as_asked(result: Result, options: dict[str, Any], stop: str | None) -> Result:
    """With the options of the whole series, and with what stopped that and not one of its runs."""
    asked = {name: options.get(name) for name in ("time_limit", "starts")}
    message = result.message.replace(f" {stop_sentence(OUT_OF_TIME)}", "")
    message += f" {stop_sentence(stop)}" if stop and stop_sentence(stop) not in message else ""
    return replace(result, options={**result.options, **asked}, stopped_by=stop, message=message)


@contextmanager
def keeping_values(variables: Iterable[Variable]) -> Iterator[Callable[[Result], Result]]:
    """Variables get their values back, unless the yielded function gets a feasible result."""
    before = {v: v.value for v in variables if not v._is_parameter}
    after: dict[Variable, Any] = {}

    def keep(result: Result) -> Result:
        after.update(result._point if result.feasible else {})
        return result

    try:
        yield keep
    finally:
        for variable, value in before.items():
            variable.value = after.get(variable, value)
