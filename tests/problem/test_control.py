"""Control problems as users state them, their feedback law at one point, and its export."""

import json
import math

import numpy as np
import onnxruntime
import pytest
import torch
from conftest import chain, relative

import hjdc
from hjdc.model import ACTIVATIONS

BOX = hjdc.Uniform(-1, 1, dim=2)
PLAIN = {"f": "[x[1], 0]", "B": [0, 1], "q": "x@x", "R": 1, "terminal_cost": 0, "horizon": 1}
ROUGH = {"progress": False, "N": 256, "train": {"iterations": 40, "effort": 0.01}}
FILE = """\
dim: 2
horizon: {horizon}
periodic: {{0: 2*pi}}
control:
  f: "[x[1], sin(x[0])]"
  B: "[0, 2 + cos(x[0]){wave}]"
  q: 2 - 2*cos(x[0]) + x[1]**2
  R: 1
  limits: [-2, 2]
  discount: 0.5
terminal_cost: 0
region: {{kind: uniform, low: -1, high: 1}}
network.kinks: 0
"""


def control(**changes):
    return hjdc.ControlProblem(**PLAIN | {"region": BOX} | changes)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"R": 0}, "needs limits on both sides"),
        ({"R": -1, "limits": (-1, 1)}, "R: needs a number that is not negative"),
        ({"discount": -0.1}, "cannot be negative"),
        ({"q": "t*x@x"}, "Write time for the physical time"),
        ({"f": "[x[1], u]"}, "enters only through B"),
        ({"f": lambda x, u: x}, "enters only through B"),
        ({"f": lambda t, x: x}, r"write it as f\(x\) or f\(x, time\)"),
        ({"q": "time*x@x", "horizon": math.inf}, "do not depend on time"),
        ({"sigma": 0.1}, "through the key noise"),
        ({"periodic": [2]}, "not a coordinate"),
        ({"periodic": [True, False]}, "not a mask"),
        ({"periodic": {0: 0}}, "must be positive"),
        ({"periodic": [0]}, r"q does not repeat when x\[0\] grows by 6.28"),
    ],
)
def test_a_bad_control_problem_names_its_cause(changes, reason):
    with pytest.raises(hjdc.InputError, match=reason):
        hjdc.solve(control(**changes))


def test_only_a_control_problem_is_infinite_or_discounted(cli):
    with pytest.raises(hjdc.InputError, match="Only a control problem"):
        chain(T=math.inf)
    assert "needs a control problem" in cli("example=chain10d", "discount=0.1")[1]
    assert "Second derivatives" in cli("example=van_der_pol", "+hamiltonian.sigma=0.1")[1]
    assert "cannot be used here" in cli("example=van_der_pol", "horizon=inf", "network=resnet")[1]


def test_older_spellings_keep_their_meaning():
    x = BOX.draw(3, seed=0)
    named = control(q="time*outer*x@x", parameters={"time": 2, "outer": 3}).hamiltonian
    called = control(q=lambda x, t=6.0: t * (x * x).sum(-1)).hamiltonian
    for H in (named, called):
        assert torch.allclose(H(x, 0 * x, x[:, 0]), -6 * (x * x).sum(-1))


@pytest.mark.slow
def test_a_free_control_reaches_as_near_as_it_can():
    """With R = 0 a double integrator moves its end by t²/2, so u = (|x + tv| − t²/2)₊."""
    problem = control(q=0, R=0, limits=(-1, 1), terminal_cost="abs(x[0])")
    solution = hjdc.solve(
        problem, progress=False, train={"effort": 0.049, "iterations": 300}, N=1024
    )
    x = BOX.draw(500, seed=1).numpy()
    assert solution.kind == "viscosity"
    assert relative(solution.value(x, 1), (abs(x.sum(1)) - 0.5).clip(0)) < 3e-2
    assert solution.control([[1, 0.5], [-1, -0.5]], 0).tolist() == [[-1], [1]]
    assert solution.control([1, 0.5], 0).tolist() == [-1]


@pytest.mark.slow
@pytest.mark.parametrize("where", ["region", "rho0"])
def test_the_least_cost_is_the_default_where_characteristics_cross(where):
    wells = {"f": "0*x", "B": [1], "q": 0, "R": 1, "terminal_cost": "cos(x[0])", "horizon": 2}
    problem = hjdc.ControlProblem(**wells, **{where: hjdc.Uniform(-2, 2, dim=1)})
    solution = hjdc.solve(problem, progress=False, train={"effort": 0.03})
    x, y = np.linspace(-1.5, 1.5, 31)[:, None], np.linspace(-6, 6, 2001)
    assert solution.kind == solution.info["settings"]["solution"] == "viscosity"
    assert abs(solution.value(x, 2) - (np.cos(y) + (x - y) ** 2 / 4).min(1)).mean() < 2e-2
    assert hjdc.solve(problem, solution="mean", **ROUGH).kind == "mean"


@pytest.mark.parametrize("activation", ACTIVATIONS)
@pytest.mark.slow
def test_one_point_is_answered_as_many_are(activation, monkeypatch):
    problem = control(
        f="[x[1], sin(x[0])]",
        B="[[0, time], [2 + cos(x[0]), 1]]",
        q="x[1]**2",
        R=[1, 2],
        limits=(-0.3, 1),
        periodic=[0],
        horizon=0.3,
        region=None,
        rho0=BOX,
    )
    network = {"activation": activation, "kinks": 2, "scaling": activation != "relu"}
    solution = hjdc.solve(
        problem, network=network, partition={"windows": 2}, solution="mean", **ROUGH
    )
    x = BOX.draw(2, seed=0)
    for method in (solution.value, solution.gradient, solution.control):
        for t in (0, 0.15, 0.3):
            many = method(x, t)
            for one in (x[0], x[0].float(), x[0].tolist(), x[:1].numpy()):
                with monkeypatch.context() as patch:
                    patch.delattr("hjdc.model.field.Field.__call__")  # so that NumPy must answer
                    found = method(one, t)
                assert np.shape(found) == (1,) * (np.ndim(one) - 1) + many.shape[1:]
                assert np.allclose(found, many[0], rtol=1e-4, atol=1e-5)
    assert solution.gradient(x[0].float(), 0.1).dtype == torch.float32
    assert solution.control(x[0].requires_grad_(), 0.1).requires_grad
    with pytest.raises(hjdc.InputError, match="must be finite"):
        solution.control([math.nan, 0], 0.1)
    with pytest.raises(hjdc.InputError, match="t: is missing"):
        solution.gradient([0, 0])


@pytest.mark.slow
@pytest.mark.parametrize(("horizon", "wave"), [("inf", ""), ("2", "*sin(time)")])
def test_policy_iteration_from_a_file_runs_resumes_answers_and_exports(
    cli, tmp_path, monkeypatch, horizon, wave
):
    from hjdc.fitting import Monitor

    (tmp_path / "swing.yaml").write_text(FILE.format(horizon=horizon, wave=wave))
    line = ["example=./swing.yaml", "N=16", "train.iterations=100", "evaluate.particles=16"]
    line += ["figures.show=[errors,closed_loop]", "hydra.run.dir=run"]
    save, stages = Monitor.save, []

    def interrupted(self, stage, tensors):
        save(self, stage, tensors)
        stages.append(stage)
        if len(stages) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(Monitor, "save", interrupted)
    assert "Interrupted" in cli(*line)[1] and cli("resume", "run")[0] == 0
    metrics = json.loads((tmp_path / "run/metrics.json").read_text())
    assert metrics["gradient_error"] < 0.3 and "along the paths" in metrics["verdict"]
    assert not any("could not be made" in warning for warning in metrics["warnings"])
    solution, x, t = hjdc.load(tmp_path / "run"), BOX.draw(9, seed=0).numpy(), np.linspace(0, 2, 9)
    np.savetxt(tmp_path / "points.txt", x if horizon == "inf" else np.column_stack([x, t]))
    assert cli("query", "run", "points.txt", "-o", "answers.npy")[0] == 0
    assert np.allclose(np.load(tmp_path / "answers.npy")[:, 3], solution.value(x, t), atol=1e-6)
    assert solution.value(x[3], t[3]) == pytest.approx(solution.value(x, t)[3], abs=1e-5)
    assert cli("export", "run")[0] == 0
    session = onnxruntime.InferenceSession(tmp_path / "run/solution.onnx")
    value, found = session.run(["value", "control"], {"x": np.add(x, [4 * math.pi, 0]), "t": t})
    assert relative(value, solution.value(x, t)) < 1e-5
    assert relative(found, solution.control(x, 2 - t)) < 1e-4
