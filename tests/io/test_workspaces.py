"""Nothing in a file that could change the system is dropped in silence."""

import gzip
import json
import re

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse

import bmilang as bl
from bmilang.errors import InputError, ModelWarning, TooLargeError
from bmilang.numerics.arrays import dense

pytestmark = pytest.mark.filterwarnings("error")

A, B, C = np.array([[0.0, 1], [-2, -3]]), np.array([[0.0], [1]]), np.array([[1.0, 0]])
TOP = "A = [0 1; -2 -3]; B = [0; 1]; C = [1 0]; "
NESTED = "P.A = [0 1; -2 -3]; P.B = [0; 1]; P.C = [1 0]; "
BLOCKS = TOP + "B1 = [1; 0]; C1 = [1 0; 0 0]; "
SAMPLED = scipy.linalg.expm(0.1 * A)
LOADERS = pytest.mark.parametrize("load", [bl.load_plant, bl.load_controller])


def octave(*records):
    return "".join(f"# name: {record}\n\n".replace("|", "\n# ") for record in records)


@pytest.mark.parametrize(
    ("name", "expected", "dt"),
    [
        ("ts_outside.mat", SAMPLED, 0.1),
        ("struct_ss.mat", SAMPLED, 0.1),
        ("lower_e.mat", A / [[2], [5]], 0),
        ("sparse_logical_v7.mat", A, 0),
        ("with_ss_v6.mat", A, 0),
        ("range.txt", A, 0),
    ],
)
def test_octave_workspaces(shared, name, expected, dt):
    plant = bl.load_plant(shared / "saved" / "workspaces" / name)
    np.testing.assert_allclose(plant.A, expected)
    assert plant.dt == dt
    assert plant.C2.tolist() == [[1, 2 * (name == "range.txt")]]


def test_the_other_octave_workspaces(shared):
    folder = shared / "saved" / "workspaces"
    with pytest.raises(InputError, match="both A and Ad beside Ts"):
        bl.load_plant(folder / "workspace_c2d.mat")
    with pytest.warns(ModelWarning, match="Ad, Bd"):
        assert np.array_equal(bl.load_plant(folder / "workspace_c2d.mat", dt=0).A, A)
    K = bl.load_controller(folder / "static_gain_ssdata.mat")
    assert (K.D.tolist(), K.dt) == ([[-0.5]], 0)
    assert np.array_equal(bl.load_plant(folder / "with_ss_v6.mat", struct="G").A, A)


@LOADERS
@pytest.mark.parametrize(
    "text",
    [
        NESTED + "Ts = 0.25",
        NESTED + "P.lti.tsam = 0.25",
        NESTED + "params.Ts = 0.25",
        TOP + "sampling_period = 0.25; time_step = [1 2 3 4 5]",
        TOP + "Ts = 0.25; Q = zeros(2)",
        TOP + "sample_rate_Hz = 4",
        TOP + "Ts = 0.25; log.dt = [1 2 3 4 5]",
    ],
    ids=lambda text: text[-24:],
)
def test_the_sample_time_is_found(load, text):
    assert load(text).dt == 0.25


@LOADERS
@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TOP + "sim.dt = 0.001", "sim.dt = 0.001 may or may not"),
        (TOP + "Fs = 100", "Fs suggests a sampled"),
        (TOP + "domain = 'discrete'", "domain suggests a sampled"),
        (TOP + "Ts = 1; dt = 2", "Ts and dt name the same"),
        (TOP + "Ts = -2", "sample time dt is -2"),
        (TOP + "Ts = 0.1; Phi = [1 0; 0 2]", "both A and Phi"),
        (TOP + "Ts = 0.1; F = [0.991 0.086; -0.172 0.733]", "both A and F"),
        (TOP + "InternalDelay = 0.3", "InternalDelay states a delay"),
        (NESTED + "dead_time = 2", "dead_time states a delay"),
        (NESTED + "E = [2 0; 0 1]", "E looks like a part"),
        (NESTED.replace("P", "S") + "D = 3", "D looks like a part"),
        (TOP + "Dp = 3", "Dp looks like a part"),
        (TOP + "D.value = 3", "D is a struct"),
        (TOP + "E = [1 2; 2 4]", "E is singular"),
        (TOP + "E = [1 0; 0 NaN]", "E holds NaN"),
        (TOP + "D = 1; feedthrough = 2", "D and feedthrough name the same"),
    ],
    ids=lambda text: text[-24:],
)
def test_what_cannot_be_used_is_refused_by_name(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


@LOADERS
@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TOP + "M = [2 0; 0 1]", "belong to the system: M"),
        (TOP + "J = 0.5", "belong to the system: J"),
        (TOP + "D = 0; d = 0.5", "belong to the system: d"),
        (TOP + "extra.D = 0.5", "belong to the system: extra.D"),
        (TOP + "h = 0.1", "if h is its sample time"),
        (TOP + "tau = 0.1", "if it is a delay"),
        ("A = 7; " + TOP, "'A' is given more than once"),
        (NESTED + "P.Ts = 0; Ts = 0.1", "Ts = 0.1 is not used"),
    ],
    ids=lambda text: text[-24:],
)
def test_what_might_belong_is_warned_of(load, text, message):
    with pytest.warns(ModelWarning, match=f"the pasted text: .*{re.escape(message)}") as caught:
        system = load(text)
    assert [warning.filename for warning in caught] == [__file__]
    assert np.array_equal(system.A, A) and system.dt == 0


@pytest.mark.parametrize(
    ("table", "message"),
    [("# Ts = 0.1\n1,2\n", "sample time in the title"), ("a,b,c\n1,2,\n", "column 'c' is empty")],
)
def test_what_a_table_leaves_out_is_warned_of(tmp_path, table, message):
    (tmp_path / "K.csv").write_text(table)
    with pytest.warns(ModelWarning, match=message):
        assert bl.load_controller(tmp_path / "K.csv").D.tolist() == [[1, 2]]


@pytest.mark.parametrize(
    ("text", "message"),
    [("K = [1 2]; Ki = 3", "and not Ki"), ("num = 1; den = [1 2]; Ts = 1", "powers of z")],
)
def test_a_controller_that_may_be_incomplete_is_warned_of(text, message):
    with pytest.warns(ModelWarning, match=message):
        bl.load_controller(text)


def test_unrelated_entries_pass_without_a_word():
    others = "t = [0 1 2 3 4 5]; K = -2; nx = 2; x0 = [1; 1]; InputDelay = 0; rig.mass = 3"
    assert bl.load_plant(TOP + others).dt == 0


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BLOCKS + "D12 = [0; 1]; Dy = 2", "Dy looks like a part"),
        (BLOCKS + "Duz = [0; 1]", "Duz looks like a part"),
        (BLOCKS + "D = 1; D22 = 2", "D and D22"),
        (BLOCKS + "D = [0 0; 0 1; 1 0]; D12 = 0", "D and D12"),
        (BLOCKS + "ncon = 2", "already partitioned"),
    ],
    ids=lambda text: text[-24:],
)
def test_conflicting_blocks(text, message):
    with pytest.raises(InputError, match=message):
        bl.load_plant(text)


@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csc_array])
@pytest.mark.parametrize("E", [np.diag([2, 5e-20]), np.array([[1, 2], [3e-15, 4e-15]])])
def test_an_invertible_E_is_solved_for_in_any_units(tmp_path, E, convert):
    entries = {"A": convert(E @ A), "B": E @ B, "B1": E @ C.T, "C": C, "e": convert(E)}
    scipy.io.savemat(tmp_path / "plant.mat", entries)
    plant = bl.load_plant(tmp_path / "plant.mat")
    for found, expected in [(plant.A, A), (plant.B2, B), (plant.B1, C.T)]:
        np.testing.assert_allclose(dense(found), expected, atol=1e-13)


@pytest.mark.parametrize(
    "text",
    [
        "Ak = -2; Bk = 4; Ck = 3; Ek = 2",
        "a = -2; b = 4; c = 3; e = 2",
        "num = 6; den = [1 1]",
        "z = []; p = -1; k = 6",
        NESTED + "Kinf.A = -1; Kinf.B = 2; Kinf.C = 3",
        "params.k = 40; K.num = 6; K.den = [1 1]",
    ],
)
def test_controllers_in_every_form(text):
    K = bl.load_controller(text)
    assert (K.A.item(), (K.C @ K.B).item(), K.D.item()) == pytest.approx((-1, 6, 0))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Ak = -1; Bk = 2; Ck = 3; D = 4", "D looks like a part"),
        (TOP + "Ac = -1; Bc = 2; Cc = 3", "or Ac may be the controller"),
        (TOP + "S.A = -1; S.B = 2; S.C = 3", "or S may be the controller"),
        ("A = []; D = 1; K = 2", "K and D"),
    ],
)
def test_unclear_controllers(text, message):
    with pytest.raises(InputError, match=message):
        bl.load_controller(text)


def test_a_folder_mixes_every_format(tmp_path):
    np.savetxt(tmp_path / "A.csv", A, delimiter=",")
    np.save(tmp_path / "A.npy", A)
    np.savetxt(tmp_path / "B.txt.gz", B)
    scipy.io.savemat(tmp_path / "C.mat", {"C": C})
    np.save(tmp_path / "D.npy", [[0.5]])
    (tmp_path / "settings.json").write_text(json.dumps({"Ts": 0.25}))
    (tmp_path / "poles.png").write_bytes(bytes(40))
    plant = bl.load_plant(tmp_path, ncon=1, nmeas=1)
    assert (plant.A.tolist(), plant.D22.item(), plant.dt) == (A.tolist(), 0.5, 0.25)
    (tmp_path / "E.xlsx").write_bytes(b"PK\5\6" + bytes(18))
    with pytest.raises(InputError, match=r"E\.xlsx"):
        bl.load_plant(tmp_path, ncon=1, nmeas=1)
    np.save(tmp_path / "A.npy", A.T)
    with pytest.raises(InputError, match=r"A\.csv and A\.npy differ"):
        bl.load_plant(tmp_path)


@pytest.mark.parametrize(("name", "spoils"), [("mask", False), ("Ts", True), ("E", True)])
def test_a_damaged_variable_matters_only_if_it_is_needed(tmp_path, name, spoils):
    path, odd = tmp_path / "plant.mat", np.full((3, 5), 7.0)
    scipy.io.savemat(path, {"A": A, name: odd, "B": B, "C": C})
    shapes = (np.array(shape, "i4").tobytes() for shape in (odd.shape, (4, 5)))
    path.write_bytes(path.read_bytes().replace(*shapes))
    if spoils:
        with pytest.raises(InputError, match=f"{name}: .*damaged"):
            bl.load_plant(path)
    else:
        assert np.array_equal(bl.load_plant(path).C2, C)


@pytest.mark.parametrize(
    ("record", "expected"),
    [
        ("range|base, limit, increment\n0 0.3 0.1", [[0, 0.1, 0.2, 0.3]]),
        ("double_range|base, limit, increment\n5 0 -2", [[5, 3, 1]]),
        ("double_range|base, length, increment\n7 2 0", [[7, 7]]),
        ("permutation matrix|size: 3|orient: c\n2\n3\n1", np.eye(3)[:, [1, 2, 0]].tolist()),
        ("permutation matrix|size: 3|orient: r\n2\n3\n1", np.eye(3)[[1, 2, 0]].tolist()),
    ],
)
def test_octave_ranges_and_permutations_packed_by_gzip(tmp_path, record, expected):
    (tmp_path / "K.gz").write_bytes(gzip.compress(octave(f"K|type: {record}").encode()))
    assert bl.load_controller(tmp_path / "K.gz").D.tolist() == expected


def test_octave_formats_that_are_not_read_are_named(tmp_path):
    (tmp_path / "binary").write_bytes(b"Octave-1-L\0\1\0\0\0A")
    with pytest.raises(InputError, match=r"Octave's binary format.*save -v7"):
        bl.load_plant(tmp_path / "binary")
    with pytest.importorskip("h5py").File(tmp_path / "hdf5", "w") as file:
        file.create_group("A").attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
    with pytest.raises(InputError, match=r"Octave's HDF5 format.*save -v7"):
        bl.load_plant(tmp_path / "hdf5")


def test_stated_sizes_are_judged_before_anything_is_allocated(tmp_path):
    (tmp_path / "huge.dat-s").write_text("1\n1\n100000\n1\n1 1 1 1 1\n")
    with pytest.raises(TooLargeError, match=r"huge\.dat-s: .*100,000 rows needs about"):
        bl.load_problem(tmp_path / "huge.dat-s")
    for text in [
        octave("K|type: range\n0 1e12 1"),
        "%%MatrixMarket matrix coordinate real general\n1000000 1000000 0\n",
        "X = zeros(10000); K = zeros(10000)",
    ]:
        with pytest.raises(InputError, match=r"limit|must lie between"):
            bl.load_controller(text)


@pytest.mark.parametrize(("dt", "words"), [(0, "continuous time"), (0.5, "sample time dt=0.5")])
def test_summaries_state_the_kind_of_time(dt, words):
    plant = bl.Plant(-0.5, 1, 1, 1, 1, D12=1, dt=dt)
    result = bl.synthesize(plant, starts=1, workers=1)
    for subject in (plant, result, result.controller, bl.check(plant, result)):
        assert words in str(subject)
