import html
import os
import re
import shutil
import subprocess

import numpy as np
import pytest

import bmilang as bl
from bmilang.design.analysis.check import check
from bmilang.report.page import write_report

# The report forbids scripts, so a second page looks into it.
PROBE = """<iframe src="report.html" width="1200" height="800" onload="
  const page = this.contentDocument;
  document.querySelector('pre').textContent = [
    [...page.images].filter(image => image.naturalWidth > 0).length,
    page.scripts.length,
    this.contentWindow.performance.getEntriesByType('resource').length,
    page.documentElement.scrollWidth <= 1200,
    page.querySelector('h1').textContent,
  ].join('|')"></iframe><pre></pre>"""


def pictures(path):
    return re.findall(r'<img alt="([^"]*)"', path.read_text(encoding="utf-8"))


def test_the_page_renders_in_a_browser(tmp_path, odd_name):
    browser = next(filter(None, map(shutil.which, ("chromium", "google-chrome"))), None)
    if browser is None:
        pytest.skip("no chromium or google-chrome on PATH")
    plant = bl.Plant(1.0, 1.0, 1.0, [[1.0], [0.0]], 1.0, D12=[[0.0], [1.0]], name=odd_name)
    problem = bl.Problem(bl.Minimize(bl.h2_norm(plant.close(bl.Variable((1, 1), name="K")))))
    write_report(tmp_path / "report.html", problem.solve(starts=1), plant=plant, problem=problem)
    (tmp_path / "probe.html").write_text(PROBE)
    flags = ["--headless", "--no-first-run", "--allow-file-access-from-files", "--dump-dom"]
    unwanted = ("gpu", "quic", "background-networking", "component-update", "sync")
    flags += [f"--user-data-dir={tmp_path / 'profile'}", *(f"--disable-{x}" for x in unwanted)]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *flags, (tmp_path / "probe.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120).stdout
    seen = html.unescape(re.search("<pre>(.*)</pre>", dom)[1])
    assert seen == "6|0|0|true|Design for " + odd_name.replace("\x1b", "\\x1b")


def test_each_subject_gets_the_plots_that_apply(tmp_path, disc, comparison):
    path, (problem, result) = tmp_path / "report.html", disc
    write_report(path, result, problem=problem)
    assert pictures(path) == ["convergence", "feasible set"]
    assert "<script" not in path.read_text(encoding="utf-8")
    write_report(path, comparison)
    assert pictures(path) == ["comparison"]
    assert "<script" not in path.read_text(encoding="utf-8")
    write_report(path, check(bl.load_plant("REA1"), np.zeros((2, 3))))
    assert pictures(path) == ["singular values", "poles", "bode", "nyquist"]
    with pytest.raises(bl.InputError, match="A report is about"):
        write_report(path, problem)
