"""A family's solution, its law on another plant, and its exports."""

import ctypes
import math
import subprocess

import numpy as np
import onnxruntime
import pytest
import torch
from conftest import relative
from scipy import integrate

import hjdc

Y, MASSES = np.linspace(-0.9, 0.9, 7)[:, None], np.linspace(0.55, 0.95, 7)


def curvature(mass, t):
    return mass * np.tanh(t / mass)


@pytest.fixture(scope="module")
def family():
    """u = ½·curvature·x²."""
    problem = hjdc.ControlProblem(
        f=[0],
        B="1/mass*[1]",
        q="x@x/2",
        R=1,
        horizon=1,
        region=hjdc.Uniform(-1, 1, dim=1),
        parameters={"mass": hjdc.Uniform(0.5, 1, dim=1)},
    )
    return hjdc.solve(problem, train={"effort": 0.2})


@pytest.mark.slow
def test_a_member_has_the_usual_calls(family, tmp_path):
    family.save(tmp_path)
    for solution in family, hjdc.load(tmp_path):
        each, P = solution.at(mass=MASSES), curvature(MASSES, 1)[:, None]
        assert relative(each.value(Y, 1), P * Y**2 / 2) < 1e-2
        assert relative(each.gradient(Y, 1), P * Y) < 1e-2
        assert relative(each.control(Y, 0), -P * Y / MASSES[:, None]) < 1e-2
        np.testing.assert_allclose(each.refine(Y, 1).gradient, P * Y, atol=1e-6)
        one = solution.at(mass=MASSES[0])
        assert one.dim == 1 and one.gradient(Y[0], 1.0) == pytest.approx(
            each.gradient(Y, 1)[0], 1e-4
        )
        assert one.rollout(Y[0]).states.shape == (401, 1)
        assert one.optimize(Y[0]).cost == pytest.approx(P[0, 0] * 0.81 / 2, 1e-5)
        assert each.value([0.5], 1).shape == (7,)
    assert "over all values of mass" in family.info["verdict"]


def test_the_value_has_a_slope_in_a_parameter(family):
    mass = torch.tensor(0.7, requires_grad=True)
    family.at(mass=mass).value(torch.tensor([0.8]), 1.0).backward()
    wanted = (curvature(0.701, 1) - curvature(0.699, 1)) / 0.002 * 0.32
    assert float(mass.grad) == pytest.approx(wanted, 0.05)


def test_a_missing_or_unknown_name_is_refused_and_a_far_value_flagged(family, caplog):
    for call, message in [
        (lambda: family.value([0.5], 1), r"mass: varies.*at\(mass=...\)"),
        (lambda: family.at(), "mass: varies"),
        (lambda: family.at(mass=1, mas=1), "'mas' is no parameter.*mass"),
        (lambda: family.at(mass=math.nan), "finite"),
        (lambda: family.at(mass=[1, 1]).value(Y, 1), "7 points"),
    ]:
        with pytest.raises(hjdc.InputError, match=message):
            call()
    assert family.at(mass=[0.5, 1, 1.001]).extrapolates([0.3], 0.5).tolist() == [False, False, True]
    assert "outside what was solved for" in caplog.text


def test_a_held_and_late_control_on_another_plant(family):
    one, hold, delay = family.at(mass=0.7), 0.25, 0.1
    run = one.rollout(
        [0.8], 20, hold=hold, delay=delay, plant=lambda x, c, mass: c / (2 * mass[:, None]) - x**3
    )
    y, c, cost = 0.8, one.control([0.8], 0.0)[0], 0.0
    for start in np.arange(4) * hold:
        sent = one.control([y], start)[0]
        for span in delay, hold - delay:
            y, cost = integrate.solve_ivp(
                lambda _, z, c=c: [c / 1.4 - z[0] ** 3, (z[0] ** 2 + c**2) / 2],
                (0, span),
                [y, cost],
                rtol=1e-10,
                atol=1e-12,
            ).y[:, -1]
            c = sent
    assert (run.states[-1, 0], run.cost) == pytest.approx((y, cost), 1e-5)
    assert len(set(run.controls[:-1, 0].round(12))) == 4
    with pytest.raises(hjdc.InputError, match="hold: must be positive"):
        one.rollout([0.8], hold=0)


@pytest.mark.slow
def test_the_longest_hold_costs_about_a_hundredth(family):
    each, hold = family.at(mass=MASSES), family.info["longest_hold"]
    excess = [
        each.rollout(Y, hold=k * hold).cost.mean() / each.rollout(Y).cost.mean() - 1 for k in (1, 2)
    ]
    assert excess[0] < 0.013 < excess[1] and "Renew the control" in family.info["verdict"]


@pytest.mark.slow
def test_parameters_are_columns_of_a_query_and_inputs_of_each_export(family, cli, tmp_path):
    family.save("run")
    each, t = family.at(mass=MASSES), np.full(7, 0.6)
    wanted = np.column_stack([each.value(Y, t), each.gradient(Y, t), each.control(Y, 1 - t)])
    np.savetxt(
        "points.csv",
        np.column_stack([MASSES, t, Y]),
        delimiter=",",
        header="mass,t,x0",
        comments="",
    )
    assert cli("query", "run", "points.csv", "-o", "out.csv", "--no-errors")[0] == 0
    np.testing.assert_allclose(
        np.genfromtxt("out.csv", delimiter=",", names=True)["u"], wanted[:, 0], atol=1e-6
    )
    (tmp_path / "short.csv").write_text("x0,t\n0.5,1\n")
    assert "mass" in cli("query", "run", "short.csv")[1]

    for function, more in (
        (family.to_casadi(), [MASSES[1]]),
        (family.at(mass=MASSES[1]).to_casadi(), []),
    ):
        np.testing.assert_allclose([*map(float, function(Y[1], 0.6, *more))], wanted[1], atol=1e-5)

    assert cli("export", "run")[0] == 0
    found = onnxruntime.InferenceSession("run/solution.onnx").run(
        None, {"x": Y, "t": t, "mass": MASSES}
    )
    np.testing.assert_allclose(np.column_stack(found), wanted, atol=1e-5)

    assert cli("export", "run", "--format", "c")[0] == 0
    subprocess.run(["cc", "-shared", "-fPIC", "run/solution.c", "-o", "law.so", "-lm"], check=True)
    library, out = ctypes.CDLL(str(tmp_path / "law.so")), np.zeros(1)

    def status(y, mass):
        x, values = (ctypes.byref(ctypes.c_double(v)) for v in (y, mass))
        return library.hjdc_evaluate(x, ctypes.c_double(0.6), values, None, None, out.ctypes)

    assert status(Y[1, 0], MASSES[1]) == 0 and out[0] == pytest.approx(wanted[1, 2], 1e-4)
    assert [status(*at) for at in [(math.nan, 0.7), (5, 0.7), (0.3, 1.001)]] == [1, 2, 2]


@pytest.mark.slow
def test_a_loaded_solution_writes_its_report(family, tmp_path):
    family.save(tmp_path)
    hjdc.load(tmp_path).report(tmp_path / "page")
    page = (tmp_path / "page/report.html").read_text()
    assert "over all values of mass" in page and "could not be made" not in page
    assert (tmp_path / "page/figures/plane.png").exists()
