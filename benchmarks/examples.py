"""The examples as a user runs them: their errors, their time, and the time that was forecast.

    python benchmarks/examples.py [NAME ...]

It prints the rows of the table in docs/examples.md. Run it on an idle machine.
"""

import json
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import hjdc.configs

SECONDS = {"s": 1, "min": 60, "h": 3600}


def row(name):
    """`name` may be followed by overrides, as in "chain10d dim=100"."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "hjdc", *f"example={name}".split()]
        started = time.perf_counter()
        run = subprocess.run(
            [*command, f"hydra.run.dir={folder}"], capture_output=True, text=True, check=True
        )
        seconds = time.perf_counter() - started
        metrics = json.loads(Path(folder, "metrics.json").read_text())
    number, unit = re.search(r"roughly ([\d.]+) (\w+)", run.stdout + run.stderr).groups()
    errors = (
        f"{metrics[f'{kind}_error']:.1e}".replace("e-0", "e-") for kind in ("gradient", "value")
    )
    cells = (f"`{name}`", *errors, f"{seconds:.0f}", f"{float(number) * SECONDS[unit]:.0f}")
    return f"| {' | '.join(cells)} |", metrics["verdict"]


if __name__ == "__main__":
    files = sorted(Path(hjdc.configs.__file__).with_name("example").glob("*.yaml"))
    for name in sys.argv[1:] or [file.stem for file in files]:
        cells, verdict = row(name)
        print(cells, flush=True)
        print(verdict, file=sys.stderr)
