"""Edited solutions, and the ONNX model."""

import json
import shutil
import subprocess
import sys

import numpy as np
import onnxruntime
import pytest
from conftest import TESTS, chain

import hjdc
from hjdc.solution.export.onnx_model import export_onnx

RELEASED = TESTS / "released/v1-cloud"
EDITS = {
    "a window less": lambda layout: layout["windows"].pop(),
    "windows swapped": lambda layout: layout["windows"].reverse(),
    "no windows": lambda layout: layout.pop("windows"),
    "no kind": lambda layout: layout.pop("kind"),
    "another end": lambda layout: layout["windows"][-1]["frame"].update(end=9),
    "another T": lambda layout: layout["problem"].update(T=9),
    "another dim": lambda layout: layout["problem"].update(dim=9),
    "a weight less": lambda layout: layout["windows"][0]["network"]["weights"].pop("last"),
    "no activation": lambda layout: layout["windows"][0]["network"].update(activation="none"),
}
# Only the digest shows these, and the first files of version 1 have none.
QUIET_EDITS = {
    "scale": lambda layout: layout["windows"][0].update(scale=2.5),
    "activation": lambda layout: layout["windows"][0]["network"].update(activation="relu"),
    "formula": lambda layout: layout["problem"]["g"].update(formula="0"),
}


def edit(folder, change):
    layout = json.loads((folder / "solution.json").read_text())
    change(layout)
    (folder / "solution.json").write_text(json.dumps(layout, sort_keys=True))


@pytest.mark.parametrize("name", [*EDITS, *QUIET_EDITS])
def test_a_layout_that_does_not_match_its_weights_is_refused(tmp_path, name):
    hjdc.load(RELEASED).save(tmp_path / "new")
    shutil.copytree(RELEASED, tmp_path / "old")
    for folder in [tmp_path / "new", *[tmp_path / "old"] * (name in EDITS)]:
        edit(folder, lambda layout: layout["info"].update(note="mine"))
        assert hjdc.load(folder).info["note"] == "mine"
        edit(folder, (EDITS | QUIET_EDITS)[name])
        with pytest.raises(hjdc.InputError, match="damaged"):
            hjdc.load(folder)


@pytest.mark.slow
def test_onnx_of_a_march_in_double_precision(tmp_path):
    problem = chain(region=hjdc.Uniform(dim=3))
    options = {"partition": {"windows": 3}, "network": {"width": 8, "kinks": 2}, "N": 256}
    solution = hjdc.solve(problem, dtype="float64", train={"iterations": 10}, **options)
    solution.save(tmp_path)
    export_onnx(tmp_path, tmp_path / "model.onnx")
    x, t = np.random.default_rng(0).random((40, 3)), np.linspace(0.6, 0, 40)
    t[:2] = -0.1, 0.7
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    value, gradient = session.run(None, {"x": x, "t": t})
    assert np.isnan(value[:2]).all() and np.isnan(gradient[:2]).all()
    np.testing.assert_allclose(value[2:], solution.value(x[2:], t[2:]), atol=1e-9)
    np.testing.assert_allclose(gradient[2:], solution.gradient(x[2:], t[2:]), atol=1e-9)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("is_local", [False, True])
def test_onnx_forms_no_matrix_for_each_point(tmp_path, is_local):
    network = {"width": 32 if is_local else 8, "local": is_local}
    options = {"N": 256, "M": 4, "network": network, "train": {"iterations": 1}}
    hjdc.solve(chain(30, T=0.1), **options).save(tmp_path)
    export_onnx(tmp_path, tmp_path / "model.onnx")
    script = """
import numpy as np, onnxruntime
def peak(): return int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
session, x = onnxruntime.InferenceSession("model.onnx"), np.ones((10_000, 30))
before = peak()
session.run(None, {"x": x, "t": np.linspace(0, 0.1, len(x))})
print(peak() - before)"""
    kilobytes = int(subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path))
    assert kilobytes < 120_000  # a polynomial's matrices for each point would be 430 MB
