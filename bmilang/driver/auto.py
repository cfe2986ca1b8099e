"""placeholder"""

from bmilang.driver.search import multistart


def search_automatically(starts, options, monitor):
    return multistart(starts, "bfgs", options, monitor)
