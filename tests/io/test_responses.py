"""Frequency responses as analysers, MATLAB and NumPy save them."""

import numpy as np
import pytest
import scipy.io

import bmilang as bl

pytestmark = pytest.mark.filterwarnings("error::bmilang.errors.ModelWarning")

F = np.array([0.125, 0.25, 0.5, 1.5, 4.0, 12.5])
W = 2 * np.pi * F
G = -2 / (1 + 0.1j * W) ** 2
DB, DEGREES = 20 * np.log10(abs(G)), np.angle(G, deg=True)


def table(header, *columns, between=",", decimal="."):
    rows = (
        between.join(f"{x:.12g}".replace(".", decimal) for x in row)
        for row in zip(*columns, strict=True)
    )
    return "\n".join([header, *rows, ""])


def assert_is_the_response(system, expected=G):
    np.testing.assert_allclose(system.omega, W, rtol=1e-9)
    np.testing.assert_allclose(system.response.squeeze(), expected, rtol=1e-9)


@pytest.mark.parametrize(
    "text",
    [
        table("Frequency (Hz),Magnitude (dB),Phase (deg)", F, DB, DEGREES),
        table("phase_rad\tomega\tabs", np.angle(G), W, abs(G), between="\t"),
        table("Freq [kHz];Real;Imag", F / 1e3, G.real, G.imag, between=";", decimal=","),
        table("# w (rad/s)  Re(G)  Im(G)", W, G.real, G.imag, between="  "),
        table(
            "% Sweep of 3 May\n% Frequency (Hz), Ch 1 Magnitude (dB), Ch 1 Phase (°)",
            F,
            DB,
            DEGREES,
        ),
        table("Points,6\nStart,0.125,Hz\n\nFrequency,Gain,Phase\nHz,dB,deg", F, DB, DEGREES),
        table(
            "#,Frequency (Hz),Amplitude (Vpp),Gain (dB),Phase (°)", range(6), F, 0 * F, DB, DEGREES
        ),
        table("BEGIN\nFreq(Hz),S21(DB),S21(DEG),Coherence", F, DB, DEGREES, 0 * F + 1) + "END\n",
        table(
            "Frequency (Hz);Trace 1: Gain: Real ();Trace 1: Gain: Imaginary ();"
            "Trace 1: Gain: Magnitude (dB)",
            F,
            G.real,
            G.imag,
            DB,
            between=";",
        ),
    ],
    ids=range(9),
)
def test_tables_say_what_they_hold(tmp_path, text):
    (tmp_path / "G.csv").write_text(text, encoding="utf-8")
    assert_is_the_response(bl.frd(tmp_path / "G.csv"))


def test_arguments_say_what_a_table_does_not():
    assert_is_the_response(bl.frd(table("", F, F, DB, DEGREES), columns="Hz - dB deg"))
    assert_is_the_response(bl.frd(table("f,re,im", F, G.real, G.imag), unit="Hz"))
    assert_is_the_response(bl.frd(np.column_stack([W, G.real, G.imag]), columns="rad/s re im"))


def test_a_matrix_by_the_indices_in_its_header():
    header = "f_Hz,G21_re,G21_im,Re G(1,1),Im G(1,1)"
    system = bl.frd(table(header, F, 3 * G.real, 3 * G.imag, G.real, G.imag))
    assert (system.noutputs, system.ninputs) == (2, 1)
    assert_is_the_response(system, [G, 3 * G])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (table("", F, DB, DEGREES), {}, "no header.*columns="),
        (table("Frequency,re,im", F, DB, DB), {}, "Hz or in rad/s"),
        (table("w (krad/s),re,im", F, DB, DB), {}, "Hz or in rad/s"),
        (table("Hz,Magnitude,Phase (deg)", F, DB, DB), {}, "dB or abs"),
        (table("Hz,dB,Phase", F, DB, DB), {}, "deg or rad"),
        (table("Hz,abs,deg", F, DB, DB), {}, "is it in dB"),
        (table("Hz,dB", F, DB), {}, "no magnitude and phase"),
        (table("Hz,In (dB),Out (dB),deg", F, DB, DB, DB), {}, "any of"),
        (table("Hz,G11 re,G11 im,G22 re,G22 im", *[F] * 5), {}, "2 of the 2×2 channels"),
        (table("Hz,dB,deg", F, DB, DB), {"unit": "rad/s"}, "is in Hz, not in rad/s"),
        (table("Hz,dB,deg", F, DB, DB), {"columns": "Hz dB rad"}, "is not in rad"),
        (table("Hz,dB,deg", F, DB, DB), {"columns": "Hz dB"}, "3 columns, not 2"),
        (table("Hz,dB,deg", F, DB, DB) + "20,1\n", {}, "line 8"),
        (table("Hz,dB,deg", F, DB, DB) + "20,1,x\n", {}, "line 8.*not a real number"),
        (table("Hz,dB,deg\n,1,2", F, DB, DB), {}, "line 2.*not a real number"),
        (2 * table("Hz,dB,deg", F, DB, DB), {}, "line 8.*each sweep"),
    ],
    ids=range(16),
)
def test_nothing_is_guessed(text, options, message):
    with pytest.raises(bl.InputError, match=message):
        bl.frd(text, **options)


@pytest.mark.parametrize(
    "arrays",
    [
        {"f_Hz": F, "G": G},
        {"omega": W[:, None], "frf": G[None, None], "coherence": 0 * F + 1, "gain": 3.0},
        {"freq_hz": F, "mag_dB": DB, "phase_deg": DEGREES},
        {"Frequency": F, "ResponseData": G, "FrequencyUnit": "Hz"},
    ],
)
def test_arrays_by_their_names(tmp_path, arrays):
    scipy.io.savemat(tmp_path / "G.mat", {"run": arrays})
    np.savez(tmp_path / "G.npz", **arrays)
    for name in ("G.mat", "G.npz"):
        assert_is_the_response(bl.frd(tmp_path / name))
        with pytest.raises(bl.InputError, match=r"measured response; read it with bl\.frd"):
            bl.load_plant(tmp_path / name)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"w": W, "G": G}, "Hz or in rad/s"),
        ({"f_Hz": F, "G": G, "S": G}, "any of"),
        ({"f_Hz": F, "G": G, "Ts": 0.01}, "the analyser's or the plant's"),
        ({"A": np.eye(2)}, "expected a frequency response"),
    ],
)
def test_arrays_that_leave_something_open(tmp_path, arrays, message):
    np.savez(tmp_path / "G.npz", **arrays)
    with pytest.raises(bl.InputError, match=message):
        bl.frd(tmp_path / "G.npz")
