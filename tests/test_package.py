"""The wheel, and the docs' commands and code."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from conftest import TINY, command

import hjdc

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
def test_the_wheel_runs_the_main_job_from_any_folder(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(
        ROOT, source, ignore=shutil.ignore_patterns(".*", "outputs", "*.egg-info", "build")
    )
    # This builds an sdist, and the wheel from that.
    subprocess.run(
        [sys.executable, "-m", "build", "--no-isolation"],
        cwd=source,
        check=True,
        capture_output=True,
    )
    zipfile.ZipFile(next(source.glob("dist/*.whl"))).extractall(site)
    environment = os.environ | {"PYTHONPATH": str(site)}
    where = [sys.executable, "-c", "import hjdc.configs as c; print(c.__file__)"]
    assert str(site) in subprocess.check_output(where, cwd=tmp_path, env=environment, text=True)
    result = command(
        "example=harmonic30d",
        "T=0.5",
        *TINY,
        "figures.show=[field]",
        "hydra.run.dir=run",
        cwd=tmp_path,
        env=environment,
    )
    assert result.returncode == 0, result.stderr
    assert (tmp_path / "run/report.html").exists()
    assert (site / "hjdc/fitting/kernels/regression.c").exists()
    assert "data:image/png" in (tmp_path / "run/report.html").read_text()  # drawn apart


def run_page(name, cli, *overrides):
    """Its files, commands and whole programs as written."""
    names = {}
    page = (ROOT / "docs" / name).read_text()
    for language, text in re.findall(r"```(\w+)\n(.*?)```", page, re.DOTALL):
        if language in ("yaml", "csv") and text.startswith("# "):
            Path(text.splitlines()[0].removeprefix("# ")).write_text(text)
        elif language == "python" and text.startswith("import"):
            exec(text, names)
        elif language == "sh":
            for line in text.splitlines():
                arguments = shlex.split(line, comments=True)[3:]
                code, output = cli(*arguments, *(overrides if "example=" in line else []))
                assert code == 0, output
    return names


@pytest.mark.slow
def test_the_tutorial_runs(cli):
    names = run_page("tutorial.md", cli)
    assert names["refined"].converged.all() and names["error"] < 1e-3
    assert Path("answers.csv").exists() and Path("outputs/mine/solution.onnx").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["control", "constraints", "noise", "reach", "viscosity", "local", "caustics", "accuracy"],
)
def test_a_guide_is_as_accurate_as_it_says(name, cli):
    names, page = run_page(f"{name}.md", cli), (ROOT / "docs" / f"{name}.md").read_text()
    folders = [report.parent for report in Path().glob("outputs/*/report.html")]
    assert len(folders) == ("```sh" in page)
    info = (names.get("solution") or hjdc.load(folders[0])).info
    claims = re.findall(r"(value|gradient|mean)\s+error\s+is\s+below\s+(\d+e-\d+)", page)
    assert claims and all(info[f"{kind}_error"] < float(bound) for kind, bound in claims)


@pytest.mark.slow
def test_the_guide_leads_to_a_c_loop_that_arrives(cli):
    names = run_page("deploy.md", cli, "train.effort=0.15", "figures.show=[plane]")
    names["problem"].check()
    info = names["solution"].info
    assert info["closed_loop_excess"] < 0.02 and info["violation"] < 0.01 and info["recovered"] == 1
    Path("loop.c").write_text(
        re.search(r"```c\n(.*?)```", (ROOT / "docs/deploy.md").read_text(), re.DOTALL)[1]
    )
    subprocess.run(["cc", "loop.c", "outputs/cart/solution.c", "-lm"], check=True)
    assert float(subprocess.check_output("./a.out")) == pytest.approx(0.5, abs=0.05)


def test_links_in_the_docs_lead_somewhere():
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    links = [
        (page.parent / file if file else page, anchor)
        for page in pages
        for file, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text())
    ]

    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
        return [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]

    assert links and [file for file, _ in links if not file.exists()] == []
    assert [link for link in links if link[1] and link[1] not in anchors(link[0])] == []


@pytest.mark.slow
def test_the_paper_script_writes_its_index_and_skips_what_is_finished(tmp_path, monkeypatch, capfd):
    import paper

    arguments = ["--out", str(tmp_path), "--only", "harmonic_short", "--set", *TINY]
    monkeypatch.setattr(sys, "argv", ["paper.py", *arguments])
    for runs in (1, 0):
        with pytest.raises(SystemExit, match="0"):
            paper.main()
        assert capfd.readouterr().out.count("The run took") == runs
    assert "harmonic_short/report.html" in (tmp_path / "index.html").read_text()
    assert "gradient error (fast)" in (tmp_path / "table.md").read_text()
