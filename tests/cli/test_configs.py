import csv
import io
from pathlib import Path

import pytest
from conftest import PROBLEM_FILE
from hydra import compose, initialize_config_module
from omegaconf import OmegaConf

from hjdc import InputError
from hjdc.base import presets
from hjdc.cli.config.overrides import Overrides
from hjdc.cli.config.problem_file import read_problem_file
from hjdc.cli.config.schema import parse
from hjdc.report.tables import as_csv, as_latex, as_markdown


def composed(*arguments):
    with initialize_config_module("hjdc.configs", version_base="1.3"):
        return OmegaConf.to_container(
            compose("config", Overrides(list(arguments)).arguments), resolve=True
        )


EXAMPLES = presets.options("example")


@pytest.mark.parametrize("example", EXAMPLES)
def test_every_example_composes_as_hydra_composes_it(example):
    for recipe in ("fast", "paper"):
        config = composed(f"example={example}", f"recipe={recipe}")
        assert config == presets.compose(example=example, recipe=recipe)
        if recipe == "fast" or not config["region"]:  # the paper has no regions
            assert parse(config, Path()).outputs.name == example


@pytest.mark.parametrize("group", [*presets.GROUPS, "recipe"])
def test_every_option_is_valid(group):
    dims = {
        "pendulum": 4,
        "van_der_pol": 2,
        "satellite": 6,
        "quadcopter": 12,
        "weak_pendulum": 2,
        "swing": 2,
        **dict.fromkeys(("air3d", "aircraft", "dubins_car", "car"), 3),
        "two_aircraft": 6,
        "quadcopter_ball": 12,
        "quadrotor": 13,
        "portfolio": 6,
    }
    for name in set(presets.options(group)) - {"none"}:
        if name in EXAMPLES and presets.compose(example=name)["states"]:
            continue  # it needs the names of its example, with which it is tested above
        if group == "hamiltonian" and name in ("portfolio", "max_call"):
            continue  # likewise its noise
        needs_region = group == "region" or "target" in presets.option(group, name)
        config = presets.compose(
            example="cosines" if needs_region else "chain10d",
            **{"integrator": "auto", group: name},
        )
        own = {"dim": dims.get(name, 20)}
        assert parse(config | own, Path()).problem.dim == own["dim"]


def test_the_command_line_wins(tmp_path):
    config = composed(
        "example=harmonic30d",
        "recipe=paper",
        "rho0=uniform",
        "g=cosine",
        "network=quadratic_resnet",
        "N=7",
    )
    assert config["rho0"] == {"kind": "uniform", "low": -1, "high": 1}
    assert (config["N"], config["M"], config["network"]["quadratic"]) == (7, 200, True)
    assert composed("example=cosines", "rho0=gaussian")["region"] == {}
    assert composed("example=chain10d", "region=uniform")["rho0"] == {}
    path = tmp_path / "my problem.yml"
    path.write_text(PROBLEM_FILE + "integrator: {kind: rk4, substeps: 3}\nrecipe: precise\nN: 5\n")
    config = composed(
        f"example={path}", "integrator=euler", "rho0=uniform", "g=zero", "parameters.k=2"
    )
    assert (config["integrator"]["kind"], config["integrator"]["substeps"]) == ("euler", 3)
    assert (config["rho0"], config["g"]) == (presets.option("rho0", "uniform"), {"formula": 0})
    assert (config["recipe"], config["N"], config["parameters"]) == ("precise", 5, {"k": 2})


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_problem_files_as_people_save_them(tmp_path, encoding):
    path = tmp_path / "mine.yaml"
    path.write_text(PROBLEM_FILE)
    wanted = read_problem_file(path)
    path.write_bytes(
        f"# déjà\n# @package _global_\n\n{PROBLEM_FILE}".replace("\n", "\r\n").encode(encoding)
    )
    assert read_problem_file(path) == wanted


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("T: 2", "line 7: 'T' is given twice"),
        ("seeed: 1", "Did you mean 'seed'"),
        ("_target_: os.system", "unknown key"),
        ("hydra: {callbacks: {}}", "unknown key"),
        ("defaults: [{override /hydra/launcher: basic}]", "not a group"),
        ("description: ${oc.env:HOME}", "not allowed"),
        ("N: !!python/object/apply:os.getpid []", "line 7"),
        ("train: {lr: 0,5}", "decimals with a point"),
        ("region: {kind: uniform}", "exactly one"),
        ("N: [x[0], 1]", "line 7.*quotes"),
    ],
)
def test_wrong_problem_files_are_explained(tmp_path, line, message):
    (tmp_path / "mine.yaml").write_text(PROBLEM_FILE + line)
    with pytest.raises(InputError, match=message):
        read_problem_file(tmp_path / "mine.yaml")


def test_the_table_is_the_papers(cli):
    rows = {row[0]: row[2:] for row in csv.reader(io.StringIO(cli("table", "--format", "csv")[1]))}
    assert len(rows) == 12 and rows["example"] == [
        "L",
        "width",
        "M",
        "M_T",
        "N",
        "lr",
        "iterations",
    ]
    assert rows["harmonic30d"] == ["6", "50", "200", "25", "8000", "1e-4", "30000"]
    assert rows["sinusoid20d"] == ["6", "50", "30", "1", "5000", "5e-5", "6000"]
    assert rows["potential30d"] == ["6", "80", "100", "1", "5000", "5e-5", "6000"]
    assert rows["nonseparable10d"] == ["6", "50", "100", "4", "5000", "5e-5", "12000"]
    assert rows["pendulum4d"] == ["6", "40", "100", "1", "5000", "5e-5", "20000"]
    assert rows["caustic2d"] == ["6", "50", "[60]", "1", "[5000]", "5e-5", "20000"]


def test_text_stays_text_in_tables():
    rows = [{"a": "=1|x_1&<b>", "b": -2.5}]
    assert as_csv(rows).splitlines()[1] == "'=1|x_1&<b>,-2.5"
    assert r"=1\|x_1&\<b\>" in as_markdown(rows)
    assert r"=1\textbar{}x\_1\&\textless{}b\textgreater{} & -2.5" in as_latex(rows)
