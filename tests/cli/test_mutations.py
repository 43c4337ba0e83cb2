"""However a user's file is damaged, reading it ends in success or in an `InputError`."""

import io
import random
import re
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from conftest import PROBLEM_FILE

from hjdc import InputError
from hjdc.base import presets
from hjdc.cli.config.problem_file import read_problem_file
from hjdc.cli.config.schema import parse
from hjdc.reading.tables import read_matrix, read_points

CONTROL = """\
dim: 2
horizon: 1
description: A cart
control:
  f: "[x[1], a*sin(x[0])]"
  B: [0, 1]
  q: |
    0.5*x@Q@x  # state
    + 1
  R: 1
  limits: [-1, 1]
terminal_cost: 0
region:
  kind: mixture
  weights: [1, 2]
  components:
    - {kind: uniform, low: -1, high: [1, 2]}
    - {kind: product, factors: [{kind: normal}, {kind: step, low: 0, high: 1, lower_mass: 0.3}]}
parameters: {a: 1/2, Q: [[1, 0], [0, 2]]}
train.effort: 0.1
network: {width: 8}
figures: {plane: [1, 0], times: [0.5]}
"""
REACH = """\
dim: 2
horizon: 1
periodic: [1]
reach:
  f: "[cos(x[1]), 0]"
  B: [0, 1]
  limits: [-1, 1]
  D: [[1], [0]]
  disturbance: [0, 0.5]
  target: x[0] - time
  obstacle: abs(x[0] - 1) - 0.2
  goal: reach
  tube: false
region: {kind: uniform, low: -3, high: 3}
"""
TABLES = [
    "x0,x1,t\n0.5,-0.5,0.25\n1,2,0.1\n3,4,0.2\n",
    "Run 3\n\nT;X2;X1\ns;m;m\n0,25;-0,5;0,5\n0,1;2;1\n",
    "# t q1 q2\n0.25 0.5 -0.5\n0.1   1  2  # last\n",
    ',0,1,2\n0,"0.5",-0.5,0.25\n1,1.0,2.0,0.1\n',
]
PIECES = [
    *"\t\n #:,;-[]{}\"'|>*&!%@=.\\~?µ∇\0",
    *("", "null", "true", "nan", ".inf", "1e999", "1e5", "-1", "0", "9" * 400, "[]", "{}", "[[]]"),
    *("{a: 1}", "[1, [2]]", "x", "p", "t", "a.csv", "${x}", "---", "kind", "dim", "2024-01-02"),
]


def mutated(text, rng):
    for _ in range(rng.choice([1, 1, 2, 3])):
        parts = re.findall(rng.choice([r"[\w.]+|\W", r"[\w.]+|\W", r".*\n", r": .*|.|\n"]), text)
        i, piece = rng.randrange(len(parts) or 1), rng.choice(PIECES + parts[:20])
        own = "".join(parts[i : i + 1])
        piece = f": {piece}" if own.startswith(": ") else piece
        parts[i : i + 1] = rng.choice([[piece], [piece], [own, piece], [], [own, own]])
        text = "".join(parts)
    return text


def outcomes(path, contents, read):
    counts = Counter()
    for content in contents:
        path.write_bytes(content)
        try:
            read(path)
            counts["read"] += 1
        except InputError:
            counts["refused"] += 1
        except Exception as error:
            pytest.fail(f"{error!r} for {content!r}")
    return counts


def as_job(path):
    """As the command line does, without Hydra, which takes a tenth of a second."""
    choices, values = read_problem_file(path)
    names = {group: name for group, name in choices.items() if isinstance(name, str)}
    config = presets.compose(**names) | {k: v for k, v in choices.items() if k not in names}
    return parse(presets.merge(config, values), path.parent)


@pytest.mark.parametrize("text", [PROBLEM_FILE, CONTROL, REACH], ids=["plain", "control", "reach"])
def test_mutated_problem_files(tmp_path, text):
    rng = random.Random(0)
    contents = [text.encode(), *(mutated(text, rng).encode() for _ in range(250))]
    counts = outcomes(tmp_path / "mine.yaml", contents, as_job)
    assert counts["read"] > 10 and counts["refused"] > 100


@pytest.mark.slow
def test_mutated_problem_files_through_hydra(cli, monkeypatch):
    monkeypatch.setattr("hjdc.cli.run.execute", lambda *arguments: None)
    rng, codes = random.Random(1), set()
    for _ in range(60):
        Path("mine.yaml").write_text(text := mutated(CONTROL, rng), encoding="utf-8")
        code, output = cli("example=./mine.yaml")
        assert code in (0, 2), (text, output)
        codes.add(code)
    assert codes == {0, 2}


@pytest.mark.parametrize("read", [lambda path: read_points(path, 2, True), read_matrix])
def test_mutated_tables(tmp_path, read):
    def finite(path):
        assert all(np.isfinite(part).all() for part in np.atleast_1d(read(path)[0]))

    rng = random.Random(0)
    contents = [mutated(rng.choice(TABLES), rng).encode() for _ in range(1500)]
    checked = finite if read is not read_matrix else read
    assert min(outcomes(tmp_path / "a.csv", contents, checked).values()) > 100
    np.save(buffer := io.BytesIO(), np.ones((4, 3)))
    text = buffer.getvalue().decode("latin-1")
    contents = [mutated(text, rng).encode("latin-1", "replace") for _ in range(300)]
    assert outcomes(tmp_path / "a.npy", contents, checked)["refused"] > 50
