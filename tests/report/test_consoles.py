"""Whatever is printed suits the console's encoding, and no name can steer the terminal."""

import io
import json
from contextlib import redirect_stdout

import numpy as np
import pytest

import bmilang as bl

NAME = "γ\x1b[2J\x07\x9b\u202e\r水"


def printed(items, encoding):
    """`items` is a function, since a message is worded when it is made."""
    console = io.TextIOWrapper(io.BytesIO(), encoding, newline="\n")
    with redirect_stdout(console):
        for item in items():
            print(item, repr(item), [item], flush=True)
    text = console.buffer.getvalue().decode(encoding)
    assert text.replace("\n", "").isprintable()
    return text


def errors_of(*mistakes):
    for mistake in mistakes:
        with pytest.raises((bl.BmilangError, bl.ModelWarning, KeyError)) as caught:
            mistake()
        yield caught.value


def everything():
    x, P = bl.Variable(name=NAME, bounds=(0, 1)), bl.Variable((4, 4), name=NAME, symmetric=True)
    a, s = bl.Uncertain(1, 2, name=NAME), bl.tf("s")
    problem = bl.Problem(bl.Minimize(x), [np.ones((4, 4)) << P, P << 9 * np.eye(4)])
    plant = bl.Plant(A=-1, B1=1, B2=1, C1=[[1], [0]], C2=1, D12=[[0], [1]], name=NAME)
    result, loop = problem.solve(), bl.StateSpace(-a, 1, 1)
    yield from (x, P, a, s, bl.Parameter(name=NAME), bl.Variable(name=NAME, complex=True))
    yield from (problem, problem.objective, *problem.constraints, problem.structure())
    yield from (*problem.structure().variables, *problem.canonical().blocks)
    yield from (plant, plant.close(x), bl.unmodelled(name=NAME), bl.stability_radius(P))
    yield from (2 * bl.hinf_norm(plant.close(x)) + x <= 1, bl.pole_region(P, decay=1))
    yield from (result, result.message, bl.check(plant, -1.0), bl.margins(1 / (s + 1) ** 3))
    yield from (bl.worst_case(bl.hinf_norm(loop)), bl.robust_margin(loop))
    yield from [table := bl.compare(plant, methods="auto", workers=1), *table]
    yield from errors_of(
        lambda: P + np.ones((2, 3)),
        lambda: float(x),
        lambda: result["other"],
        lambda: bl.load_plant(NAME),
        lambda: bl.Variable(name=NAME, bounds=(1, 0)),
    )
    yield bl.ModelWarning(NAME)


@pytest.mark.parametrize(
    ("encoding", "expected"),
    [("ascii", ["Hinf", "4x4", " deg", "gamma\\x1b"]), ("cp1252", ["4×4"]), ("utf-8", ["H∞", "γ"])],
)
def test_every_object_prints_on_every_console(encoding, expected):
    text = printed(everything, encoding)
    assert all(word in text for word in expected)


def test_the_words_of_a_loaded_result_are_harmless(tmp_path):
    path, x = tmp_path / "result.json", bl.Variable(name=NAME, bounds=(0, 1))
    bl.Problem(bl.Minimize(x)).solve().save(path)
    path.write_text(json.dumps(json.loads(path.read_text()) | {"message": NAME, "method": NAME}))
    printed(lambda: [result := bl.load_result(path), result.message], "ascii")
    assert bl.load_result(path)[NAME] == pytest.approx(0, abs=1e-6)


def test_a_name_is_kept_and_takes_one_line():
    x = bl.Variable(name="a\nb")
    assert x.name == "a\nb" and str(x + 1) == r"a\nb + 1"
