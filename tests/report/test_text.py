import csv
import sys

import pytest

from bmilang.report.tables import comparison_csv
from bmilang.report.terminal import live_progress, print_comparison, print_facts


def test_csv_holds_numbers_and_no_formulas(comparison):
    first, second, _ = csv.DictReader(comparison_csv(comparison).splitlines())
    assert first["plant"].startswith("'=1+1") and first["message"] == "fine;'@SUM(A1)"
    assert (first["value"], second["value"], second["status"]) == ("-1.5", "", "too_large")


@pytest.mark.parametrize("is_terminal", [False, True])
def test_names_are_neither_markup_nor_control_codes(is_terminal, comparison, capsys, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: is_terminal)
    print_facts([("[/red]", "\x1b[2J")], good=True)
    print_comparison(comparison)
    out = capsys.readouterr().out
    assert out.count("[/red]") == out.count("\\x1b[2J") == 2 and "\x1b[2J" not in out


def test_progress_shows_on_a_terminal_only(disc, capsys, monkeypatch):
    with live_progress() as callback:
        assert callback is None
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    with live_progress() as callback:
        disc[0].solve("descent", starts=1, callback=callback)
    assert callback.passive
    assert "start 0" in str(callback) and "best 1.414" in capsys.readouterr().err
