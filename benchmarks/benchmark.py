"""Gradient error against time, beside the peers. Run it on an idle machine.

    python benchmarks/benchmark.py [PART ...] [--seeds 0 1 2] [--cases NAME ...] [--out DIR]

Each measurement is a line of results.jsonl and is not repeated; table.md and the figures
are made from that file. The parts grid, viscosity and speeds need the benchmark extra.
"""

import argparse
import importlib.util
import json
import platform
import sys
from pathlib import Path

import torch
from benchmark_report import as_text, draw_curves, draw_dimensions, summarize
from measurements import COMPARED, SMALL, measurements

REPEATED = ["fast", "curves", "small", "pinn", "others", "ablation"]
# JAX comes last, since it keeps its memory.
PARTS = [
    *REPEATED,
    "dimensions",
    "uneven",
    "precise",
    "paper",
    "paper-full",
    "derivatives",
    "speeds",
    "grid",
    "viscosity",
]
NEEDS = {"grid": "hj_reachability", "viscosity": "hj_reachability", "speeds": "pytorch_optimizer"}


def machine():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(": ")[1] for line in lines if line.startswith("model name")]
    device = torch.cuda.get_device_name() if torch.cuda.is_available() else "no GPU"
    processor = names[0] if names else platform.processor()
    return f"{processor}, {torch.get_num_threads()} threads, {device}, torch {torch.__version__}"


def parse(arguments):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; all by default"
    )
    parser.add_argument(
        "--seeds", nargs="+", type=int, default=[0, 1, 2], help=f"for {', '.join(REPEATED)}"
    )
    parser.add_argument("--cases", nargs="+", metavar="NAME", help="only these, such as chain10d")
    parser.add_argument("--out", type=Path, default=Path("outputs/benchmark"))
    options = parser.parse_args(arguments)
    options.parts = options.parts or PARTS
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"unknown parts: {', '.join(sorted(unknown))}")
    cases = {entry[0] for part in options.parts for entry in measurements(part, 0)}
    if unknown := set(options.cases or ()) - cases:
        parser.error(f"no case {', '.join(sorted(unknown))}; there are {', '.join(sorted(cases))}")
    for part in options.parts:
        if part in NEEDS and importlib.util.find_spec(NEEDS[part]) is None:
            parser.error(f'{part} needs {NEEDS[part]}: pip install ".[benchmark]"')
    return options


def main(arguments=None):
    options = parse(arguments)
    options.out.mkdir(parents=True, exist_ok=True)
    path = options.out / "results.jsonl"
    rows = [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []
    for part in options.parts:
        for seed in options.seeds if part in REPEATED else options.seeds[:1]:
            for name, method, setting, measure in measurements(part, seed):
                key = {"case": name, "method": method, "setting": setting, "seed": seed}
                is_done = any(key.items() <= row.items() for row in rows)
                if name in (options.cases or [name]) and not is_done:
                    rows.append(key | measure() | {"machine": machine()})
                    with path.open("a") as file:
                        print(json.dumps(rows[-1]), file=file)
                    print(rows[-1], file=sys.stderr)
    table = summarize(rows)
    text = as_text(table, {row["machine"] for row in rows})
    (options.out / "table.md").write_text(text, encoding="utf-8")
    draw_curves(table, COMPARED, options.out / "curves.png")
    draw_curves(table, SMALL, options.out / "grid.png")
    draw_dimensions(table, options.out / "dimensions.png")
    print(text)


if __name__ == "__main__":
    main()
