"""Tune the measured fine steering mirror from its files, through the command line.

    python benchmarks/mirror.py [FLAG ...]

The flags go to `bmilang synth`. The answer is then judged on the raw samples, without bmilang.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy.io

DATA = Path(os.environ.get("BMILANG_DATA", Path(__file__).resolve().parents[2] / "shared"))
STRUCTURE = """
import bmilang as bl

KI = bl.Variable((3, 3), name="KI")
w, zeta = bl.Variable(name="w", nonneg=True), bl.Variable(name="zeta", nonneg=True)
controller = KI / bl.tf("s") * bl.tf([w**2], [1, 2 * zeta * w, w**2])
"""
WEIGHT = f"num = [0.5 {200 * np.pi}]; den = [1 0.6]"


def judged(path, KI, w, zeta):
    """The largest weighted sensitivity, or inf unless det(I + L) starts at -270° and ends at 0°."""
    data = scipy.io.loadmat(path)
    s, G = 2j * np.pi * data["f_Hz"].ravel(), np.moveaxis(data["G"], -1, 0)
    scalar = w**2 / s / (s**2 + 2 * zeta * w * s + w**2)
    difference = np.eye(3) + G @ np.array(KI) * scalar[:, None, None]
    phase = np.unwrap(np.angle(np.linalg.det(difference))[::-1])[-1]
    gains = abs((s / 2 + 200 * np.pi) / (s + 0.6)) / np.linalg.svd(difference)[1][:, -1]
    return gains.max() if abs(phase + 1.5 * np.pi) < np.pi / 2 else np.inf


def main():
    files = sorted((DATA / "responses").glob("mirror_*.mat"))
    with tempfile.TemporaryDirectory() as folder:
        (structure := Path(folder, "structure.py")).write_text(STRUCTURE)
        words = ["synth", *files, "--w1", WEIGHT, "--structure", structure, "--json", *sys.argv[1:]]
        run = subprocess.run([sys.executable, "-m", "bmilang", *words], stdout=subprocess.PIPE)
    result = json.loads(run.stdout)
    print(result["status"], result["value"], f"in {result.get('seconds', 0):.0f} s")
    if result.get("feasible"):
        print("on the raw samples:", max(judged(path, **result["parameters"]) for path in files))


if __name__ == "__main__":
    main()
