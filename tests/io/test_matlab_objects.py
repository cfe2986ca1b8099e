"""The ss, tf and zpk objects of MATLAB and Octave."""

import sys

import numpy as np
import pytest

import bmilang as bl
from bmilang.errors import InputError, MissingExtraError, ModelWarning

pytestmark = pytest.mark.filterwarnings("error::bmilang.errors.ModelWarning")

S = 0.3 + 2j
PLANT = {"A": np.array([[0.0, 1], [-2, -3]]), "B": np.array([[0.0], [1]]), "C": np.eye(1, 2)}


def response(system):
    A, B, C, D = system
    return C @ np.linalg.solve(S * np.eye(len(A)) - A, B) + D


def cell(rows):
    table = np.empty((len(rows), len(rows[0])), dtype=object)
    for i, j in np.ndindex(table.shape):
        table[i, j] = np.atleast_2d(rows[i][j]) + 0.0
    return table


def lti(kind, delay=0.0, Ts=0.0, **data):
    opaque = pytest.importorskip("matio.utils").MatlabOpaque
    data = {name: M if isinstance(M, np.ndarray) else np.array([[M]]) for name, M in data.items()}
    delays = delay if isinstance(delay, dict) else {"Input": delay}
    data |= {"Ts": np.array([[Ts]]), "Delay": {k: np.atleast_2d(T) for k, T in delays.items()}}
    return opaque({"Data_": opaque(data, f"ltipack.{kind}data")}, kind)


def lag(**more):
    return lti("ss", a=-2.0, b=4.0, c=3.0, d=0.5, e=2.0, **more)


@pytest.fixture(params=["v7", "v7.3"])
def saved(request, tmp_path):
    def save(**variables):
        path = str(tmp_path / "saved.mat")
        pytest.importorskip("matio").save_to_mat(path, variables, version=request.param)
        return path

    return save


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("ss", 0.1 / (S * (S + 0.025))),
        ("tf", 10 / (S**2 - 1)),
        ("zpk", 30955.763 / (S + 447.546)),
        ("linearised", 1e7 / ((S * (S + 20) + 1e4) * (S + 1100) - 1e3 * S - 1e6)),
    ],
)
def test_objects_saved_by_matlab(shared, name, expected):
    pytest.importorskip("matio")
    path = shared / "saved" / "objects" / f"{name}.mat"
    plant = bl.load_plant(path)
    for system in (bl.load_controller(path), (plant.A, plant.B2, plant.C2, plant.D22)):
        assert response(system).item() == pytest.approx(expected, rel=1e-5)


def test_the_controller_object_is_told_from_the_plant_beside_it(saved):
    path = saved(**PLANT, K=lag(Ts=0.1))
    K = bl.load_controller(path)
    assert (response(K).item(), K.dt) == pytest.approx((6 / (S + 1) + 0.5, 0.1))
    assert (bl.load_plant(path).nx, bl.load_plant(path).dt) == (2, 0)
    with pytest.warns(ModelWarning, match="read C_pid and not the top level"):
        assert bl.load_controller(saved(**PLANT, C_pid=lag())).nstates == 1
    with pytest.raises(InputError, match="or sys may be the controller"):
        bl.load_controller(saved(**PLANT, sys=lag()))


def test_an_object_keeps_its_own_sample_time(saved):
    assert bl.load_controller(saved(design={"K": lag()}, Ts=np.array([[0.1]]))).dt == 0


def test_matrices_beside_an_object_made_from_them(saved):
    data = {name.lower(): M for name, M in PLANT.items()}
    with pytest.raises(InputError, match=r"sys has the same A but Ts = 0\.1"):
        bl.load_plant(saved(**PLANT, sys=lti("ss", Ts=0.1, **data)))
    with pytest.warns(ModelWarning, match="and not sys"):
        bl.load_plant(saved(**PLANT, sys=lti("ss", delay=1.0, **data)))


def test_transfer_matrices_keep_their_layout_and_share_poles(saved):
    gains = np.array([[1.0, 2, 3], [2, 4, 6]])
    fraction = lti("tf", num=cell(gains), den=cell([[[1, -1]] * 3] * 2))
    roots = lti("zpk", z=cell([[[]] * 3] * 2), p=cell(np.ones((2, 3))), k=gains)
    for system in (fraction, roots):
        K = bl.load_controller(saved(K=system))
        assert K.nstates == 1
        np.testing.assert_allclose(response(K), gains / (S - 1))


def test_delays_at_inputs_outputs_and_between(saved):
    gains, between = np.array([[1.0, 2], [3, 4]]), np.array([[1.0, 3], [7, 3]])
    delays = {"Input": [[0.1], [0.0]], "Output": [[0.0], [0.5]], "IO": between}
    path = saved(K=lti("tf", delays, num=cell(gains), den=cell([[[2, 1]] * 2] * 2)))
    expected = gains / (2 * S + 1) * np.exp(-S * (between + np.array([[0.1, 0], [0.6, 0.5]])))
    plant = bl.load_plant(path)
    np.testing.assert_allclose(bl.load_controller(path)(S), expected)
    np.testing.assert_allclose(plant.to_system()(S)[plant.nz :, plant.nw :], expected)
    np.testing.assert_allclose(plant.to_system()(S)[plant.nz - 2 : plant.nz, plant.nw :], np.eye(2))


def test_a_sampled_delay_counts_samples(saved):
    K = bl.load_controller(saved(K=lag(delay=3.0, Ts=0.1)))
    assert K(S) == pytest.approx((6 / (S + 1) + 0.5) / S**3)


def test_an_internal_delay(saved):
    """As MATLAB keeps feedback(exp(-2s)/s, 1): the delay's channel comes last."""
    data = {
        "b": np.array([[0.0, 1]]),
        "c": np.array([[1.0], [-1]]),
        "d": np.array([[0.0, 0], [1, 0]]),
    }
    K = bl.load_controller(saved(K=lti("ss", {"Internal": 2.0}, a=0.0, **data)))
    assert K(S) == pytest.approx(1 / (1 + S * np.exp(2 * S)))


def test_a_frequency_response_object(saved):
    w = np.array([1.0, 2, 4])
    data = {"Response": (1 / (9 + 1j * w))[None, None], "Frequency": w[:, None]}
    G = bl.frd(saved(sys=lti("frd", 0.5, **data)), unit="rad/s")
    assert G(2j) == pytest.approx(np.exp(-1j) / (9 + 2j))


def test_other_classes_are_refused_by_name(saved):
    for system, message in [
        (lti("frd", Response=1.0), r"K is a frequency response.*bl\.frd"),
        (lti("pid", Kp=1.0), "K: it is a MATLAB pid object.*ssdata"),
    ]:
        path = saved(**PLANT, K=system)
        with pytest.raises(InputError, match=message):
            bl.load_controller(path)
        assert bl.load_plant(path).nx == 2


def test_without_the_extra_only_the_object_is_lost(saved, monkeypatch):
    path = saved(**PLANT, K=lag())
    monkeypatch.setitem(sys.modules, "matio", None)
    with pytest.raises(MissingExtraError, match=r"bmilang\[matlab\].*ssdata"):
        bl.load_controller(path)
    assert bl.load_plant(path).nx == 2


def test_a_tf_object_in_octave_text():
    def polynomial(name, numbers):
        return [
            f"{name}|type: cell|rows: 1|columns: 1",
            "<cell-element>|type: class|classname: tfpoly|length: 1",
            f"poly|type: matrix|rows: 1|columns: 2\n{numbers}",
        ]

    records = [
        "K|type: class|classname: tf|length: 3",
        *polynomial("num", "2 1"),
        *polynomial("den", "1 -0.5"),
        "lti|type: class|classname: lti|length: 1",
        "tsam|type: scalar\n0.1",
    ]
    K = bl.load_controller("".join(f"# name: {r}\n".replace("|", "\n# ") for r in records))
    assert (response(K).item(), K.dt) == pytest.approx(((2 * S + 1) / (S - 0.5), 0.1))
