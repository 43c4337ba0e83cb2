"""Problem files and command lines as people write them."""

import json
import math
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from conftest import PROBLEM_FILE, TINY

import hjdc
from hjdc.problem import problem_from_spec

X, P, T = (torch.tensor(v).double() for v in ([[0.5, -1.0]], [[2.0, 0.25]], [0.125]))
KINETIC, POTENTIAL = 0.5 * (4 + 0.0625), 2 - math.cos(0.5) - math.cos(1)


def written(*lines):
    """mine.yaml, with these lines in place of those that have the same keys."""
    keys = {line.split(":")[0] for line in lines}
    kept = [line for line in PROBLEM_FILE.splitlines() if line.split(":")[0] not in keys]
    Path("mine.yaml").write_text("\n".join([*kept, *lines]) + "\n", encoding="utf-8")


@pytest.fixture
def parsed(cli, monkeypatch):
    """The job that a command line gives, through Hydra, without running it."""
    jobs = []
    monkeypatch.setattr("hjdc.cli.run.execute", lambda _, __, job, *rest: jobs.append(job()))

    def call(*arguments):
        code, output = cli("example=./mine.yaml", *arguments)
        assert code == 0, output
        return jobs.pop()

    return call


def energy(job):
    return float(job.problem.hamiltonian(X, P, T))


@pytest.mark.parametrize(
    "text",
    [
        "|\n  0.5*sum(p**2)  # kinetic\n  + sum(1 - cos(x))",
        ">\n  0.5*sum(p**2)  # kinetic\n  + sum(1 - cos(x))  # potential",
        ">-  # H\n  # kinetic: first\n  0.5*sum(p**2)\n  + sum(1 - cos(x))",
        '"0.5*sum(p**2)  # kinetic\n  + sum(1 - cos(x))"',
        "0.5*sum(p**2)\n  + sum(1 - cos(x))  # potential",
        "|\n  0.5*sum(p**2) \\\n  + sum(1 - cos(x))",
    ],
)
def test_a_comment_ends_with_its_line(parsed, text):
    written(f"hamiltonian: {text}")
    assert energy(parsed()) == pytest.approx(KINETIC + POTENTIAL)


def test_a_comment_ends_with_its_line_in_python_and_after_saving():
    problem = hjdc.Problem("0.5*p@p # a\n + V", 0, hjdc.Gaussian(dim=2), 1, parameters=V)
    again = problem_from_spec(hjdc.problem.spec.problem_to_spec(problem))
    assert float(again.hamiltonian(X, P, T)) == pytest.approx(KINETIC + POTENTIAL)


V = {"V": "1 - cos(x[0])  # first\n + 1 - cos(x[1])"}


@pytest.mark.parametrize(
    ("lines", "arguments", "wanted"),
    [
        (["hamiltonian: µ*p[0] + ϵ", "parameters: {µ: 3, ϵ: 5}"], [], 11),
        (["hamiltonian: \u00b5*p[0]", "parameters: {\u03bc: 3}"], [], 6),
        (["hamiltonian: ϕ*p[0] + φ", "parameters: {φ: 3, ϕ: 5}"], [], 13),
        (["hamiltonian: µ*p[0]", "parameters: {µ: 3}"], ["parameters.µ=4"], 8),
        (["hamiltonian: lambda*p[0] + in", "parameters: {lambda: 3, in: 1}"], [], 7),
        (["hamiltonian: (T - t)*p[0]"], [], 0.75),
        (["hamiltonian: (T - t)*p[0]"], ["T=2"], 3.75),
        (["hamiltonian: " + " + ".join(f"{i}*p[0]" for i in range(200))], [], 39800),
        (["hamiltonian: K*p[0]"], ["+parameters.K=2"], 4),
    ],
    ids=range(9),
)
def test_names_and_sums_mean_what_they_say(parsed, lines, arguments, wanted):
    written(*lines)
    assert energy(parsed(*arguments)) == wanted


def test_settings_in_a_file_may_be_dotted_or_partial(parsed):
    written("network: {quadratic: false}", "train.effort: 0.1", "rho0: {kind: normal, std: 2}")
    job = parsed()
    assert (job.settings.network.quadratic, job.settings.train.effort) == (False, 0.1)
    assert float(job.problem.rho0.draw(4000, 0).std()) == pytest.approx(2, rel=0.05)
    assert parsed("network=quadratic_resnet").settings.network.quadratic


@pytest.mark.parametrize("name", ["A.csv", "A.npy"])
def test_a_matrix_comes_from_a_file_and_stays_with_the_run(cli, name):
    A = np.array([[2, 0.5], [0.25, 1]])
    Path("own").mkdir()
    np.save("own/A.npy", A)
    np.savetxt("own/A.csv", A, delimiter=",")
    written("hamiltonian: 0.5*p@p + x@A@p", f"parameters: {{A: {name}}}")
    shutil.move("mine.yaml", "own")
    assert cli("example=own/mine.yaml", *TINY, "hydra.run.dir=run")[0] == 0
    shutil.rmtree("own")
    config = yaml.safe_load(Path("run/config.yaml").read_text())
    for problem in (hjdc.load("run").problem, problem_from_spec(config, Path("run"))):
        wanted = KINETIC + X[0].numpy() @ A @ P[0].numpy()
        assert float(problem.hamiltonian(X, P, T)) == pytest.approx(wanted)


def test_a_large_matrix_in_the_file_reaches_hydra_as_one_value(parsed, cli):
    A = np.random.default_rng(0).normal(size=(100, 100))
    written("dim: 100", "hamiltonian: p@A@p", f"parameters: {{A: {A.tolist()}}}")
    assert cli("example=./mine.yaml", "--cfg", "job")[1].count("- ") < 100
    p = torch.ones(1, 100).double()
    assert float(parsed().problem.hamiltonian(p, p, T)) == pytest.approx(A.sum())


@pytest.mark.parametrize(
    ("lines", "arguments", "message"),
    [
        (["rho0:\n  kind: gaussian\n\tstd: 2"], [], "tab"),
        (["description: A test: of pendula"], [], "colon"),
        (["parameters: [1, 2]"], [], "parameters: needs names with values"),
        (["rho0: {kind: gaussian, dim: 1e5}"], [], "rho0.dim: is 100000"),
        (["description: " + "[" * 5000 + "]" * 5000], [], "nested"),
        (["hamiltonian: p@p - 0.1*u_xx"], [], "Second derivatives"),
        (["hamiltonian: p@p - laplacian(u)"], [], "Second derivatives"),
        (["hamiltonian: p@p - ∇²u"], [], "Second derivatives"),
        (["hamiltonian: p@p + 0.1*u"], [], "discounting"),
        (["train.effort: 1", "train: {effort: 2}"], [], "given twice"),
        (["parameters: {k: none.csv}"], [], "none.csv: cannot be read"),
        (["hamiltonian: p@p  # kinetic\n  + x@x"], [], "must start with a |"),
        (["hamiltonian: sum(outer(x[0]*arange(300), arange(300)))"], [], "more than 5000 elements"),
        ([], ["M=1e6"], "M: input should be less than or equal to 20000"),
        ([], ["integrator.substeps=1e9"], "integrator.substeps: "),
        ([], ["+parameters.K=2"], "no formula of this problem uses it. Did you mean"),
    ],
    ids=range(16),
)
def test_a_mistake_is_refused_with_its_cause(cli, lines, arguments, message):
    written(*lines)
    code, output = cli("example=./mine.yaml", *arguments)
    assert code == 2 and message in output and len(output) < 400


def test_what_is_asked_for_in_vain_is_noted(parsed):
    written("parameters: {k: 1, spare: 2}")
    job = parsed("figures.plane=[0,7]", "figures.times=[0.25,3]", "evaluate.times=[-1]")
    keys = ["parameters.spare", "figures.plane", "figures.times", "evaluate.times"]
    assert [note.split(":")[0] for note in job.notes] == keys
    assert job.outputs.figures.times == [0.25]
    written()
    assert parsed().notes == parsed("dim=2", "figures.times=[0.5]").notes == []


@pytest.mark.parametrize("folder", ["résultats/été 1", "C:\\runs\\new\\", "a,b (2)"])
def test_a_run_folder_may_have_any_name(cli, folder):
    code, output = cli("example=./mine.yaml", *TINY, "figures.times=[9]", f"hydra.run.dir={folder}")
    assert code == 0 and "figures.times: left out 9" in output
    assert json.loads(Path(folder, "metrics.json").read_text())["status"] == "ok"


def test_the_version(cli):
    assert cli("--version") == (0, f"hjdc {hjdc.__version__}\n")


@pytest.mark.parametrize("name", ["u", "V", "value", "phi", "u_xx"])
def test_the_value_is_refused_as_a_third_argument(name):
    H = eval(f"lambda x, p, {name}: (p * p).sum(-1) + {name}")
    with pytest.raises(hjdc.InputError, match="Second" if "xx" in name else "discounting"):
        hjdc.Problem(H, 0, hjdc.Gaussian(dim=2), 1)


def test_any_other_third_argument_is_the_time():
    problem = hjdc.Problem(lambda x, p, tau: p[..., 0] * tau, 0, hjdc.Gaussian(dim=2), 1)
    assert float(problem.hamiltonian(X, P, T)) == 0.25


CART = """\
states: [speed, altitude]
horizon: 1
region: {kind: uniform, low: -1, high: 1}
"""


def test_a_state_hides_a_packaged_option_of_its_name(parsed):
    control = 'control: {f: "[0, speed]", B: [1, 0], q: 0, R: 1}\nterminal_cost: altitude'
    Path("mine.yaml").write_text(CART + control)
    assert parsed().problem.initial(X)[1].tolist() == [[0, 1]]


@pytest.mark.parametrize("style", ["|", ">", ""])
def test_conditions_on_lines_of_their_own_are_separate(parsed, style):
    lines = f"constraint: {style}\n  speed <= 1\n  -1 <= altitude\n"
    Path("mine.yaml").write_text(f"{CART}controls: [a]\ndynamics: [a, speed]\ncost: a**2\n{lines}")
    assert parsed().problem.system.understood()["constraints"] == "speed <= 1; -1 <= altitude"


@pytest.mark.parametrize(
    ("limits", "shown"),
    [
        ("[[-1, 1], [0, 3]]", "a in [-1, 0]; b in [1, 3]"),
        ("{b: [0, 3], a: [-1, 1]}", "a in [-1, 1]; b in [0, 3]"),
    ],
)
def test_the_plan_shows_each_controls_limits(cli, limits, shown):
    block = f"{{f: [0, 0], B: [[1, 0], [0, 1]], q: 0, R: 1, controls: [a, b], limits: {limits}}}"
    Path("mine.yaml").write_text(f"{CART}terminal_cost: x@x\ncontrol: {block}")
    assert f"limits:    {shown}\n" in cli("example=./mine.yaml", *TINY)[1]


def test_no_name_gives_a_table_two_columns_alike(cli):
    written("dim: 4", "states: [u, value, du_du, extrapolated]")
    assert cli("example=./mine.yaml", *TINY, "hydra.run.dir=run")[0] == 0
    Path("points.csv").write_text("1,2,3,4,0.1")
    assert cli("query", "run", "points.csv", "--no-errors", "-o", "out.csv")[0] == 0
    names, values = (line.split(",") for line in Path("out.csv").read_text().split())
    assert len(set(names)) == len(values) == 11
    assert names[:4] == ["u", "value", "du_du", "extrapolated"]
