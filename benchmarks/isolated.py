"""Measuring peak memory, which only a fresh process can do."""

import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path


def _measured(function, *args):
    answer = function(*args)
    # getrusage would inherit the peak of the parent.
    return answer, int(
        re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
    ) / 1000


def in_fresh_process(function, *args):
    """The function's answer, and the peak memory of its process in MB. Needs Linux."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, function, *args).result()
