"""Value, gradient and control as one C file, by CasADi's generator."""

from pathlib import Path

import numpy as np

from hjdc.base import progress
from hjdc.base.errors import SolveError
from hjdc.base.files import write_atomically
from hjdc.checking import Answer
from hjdc.functions import Expression, casadi, evaluated
from hjdc.model import place
from hjdc.solution.export.function import for_users, in_parts
from hjdc.solution.export.onnx_model import sample
from hjdc.solution.loading import load

_SUPPORT = """
/* Where the fit was made. For each time there is a box, and then balls: a centre and a radius. */
static const float hjdc_known[] = {{{known}}};
static const long hjdc_first[] = {{{first}}};

static int hjdc_is_far(const double *z, int snapshot) {{
  const float *row = hjdc_known + hjdc_first[snapshot];
  int i;
  for (i = 0; i < {size}; i++)
    if (!(row[i] <= z[i] && z[i] <= row[{size} + i])) return 1;
  for (row += 2 * {size}; row < hjdc_known + hjdc_first[snapshot + 1]; row += {size} + 1) {{
    double square = 0;
    for (i = 0; i < {size}; i++) square += (z[i] - row[i]) * (z[i] - row[i]);
    if (square <= row[{size}] * row[{size}]) return 0;
  }}
  return 1;
}}
"""
_ENTRY = """
/* t is the time to go. Sizes: {sizes}.{order}
   Pass a null pointer for a result that is not wanted. The status is
     0 for an ordinary answer;
     1 if an argument is not finite, and then nothing is written;
     2 if the fit was not made for such a point or such parameters;
     3 if the constraints cannot be kept from here. The control then limits the damage.
   It works in static memory, and so in one thread at a time. */
CASADI_SYMBOL_EXPORT int {name}({declared}) {{
  static const casadi_real *arg[{work[0]}];
  static casadi_real *res[{work[1]}];
  static casadi_int iw[{work[2]}];
  static casadi_real w[{work[3]}];
  double status[1], snapshot[1], z[{size}];
  int i;
{body}
  return *status ? (int)*status : 2 * hjdc_is_far(z, (int)*snapshot);
}}
"""


def _stages(name: str, field: Answer, joint: Expression) -> list[Expression]:
    """From a function of all coordinates, t and more, whose last result says whether it fails.

    The last one ends with a status, the snapshot and z. Before it stands one for ψ and ∇ψ, if those
    are results: a control loop need not pay for them.
    """
    low, high = (casadi.DM([v for own in field.ranges for v in own[i]]) for i in (1, 2))
    values = casadi.MX.sym("parameters", low.numel())
    inputs, outputs = in_parts(field, joint, values)
    is_outside = casadi.sum1(casadi.fabs(2 * values - low - high) > 1.000002 * (high - low)) > 0
    t = casadi.fmin(casadi.fmax(inputs["t"], 0), field.frame.end)
    z, snapshot = place(field, casadi.vertcat(inputs["x"], values), t)
    status = casadi.if_else(outputs.pop("fails"), 3, 2 * is_outside)
    inputs |= {"parameters": values} if field.ranges else {}
    psi: dict[str, Expression] = {
        key: outputs.pop(key) for key in ("value", "gradient") if key in outputs
    }
    outputs |= {"status": status, "snapshot": snapshot, "z": z}
    stages = {"psi": psi, "law": outputs}
    return [
        casadi.Function(
            f"{name}_{stage}",
            [*inputs.values()],
            [*map(casadi.densify, own.values())],
            [*inputs],
            [*own],
        )
        for stage, own in stages.items()
        if own
    ]


def _entry(name: str, stages: list[Expression], field: Answer) -> str:
    last, inputs = stages[-1], stages[-1].name_in()
    sizes = {key: last.size1_in(key) for key in inputs if key != "t"}
    lines = ["if (!isfinite(t)) return 1;"]
    lines += [
        f"for (i = 0; i < {n}; i++) if (!isfinite({v}[i])) return 1;" for v, n in sizes.items()
    ]
    lines += [f"arg[{i}] = {'&t' if key == 't' else key};" for i, key in enumerate(inputs)]
    for stage in stages:
        lines += [f"res[{i}] = {key};" for i, key in enumerate(stage.name_out())]
        condition = "" if stage is last else "if (value || gradient) "
        lines.append(f"{condition}{stage.name()}(arg, res, iw, w, 0);")
    results = [(key, stage.size1_out(key)) for stage in stages for key in stage.name_out()][:-3]
    declared = ["double t" if key == "t" else f"const double *{key}" for key in inputs]
    work = np.max([(f.sz_arg(), f.sz_res(), f.sz_iw(), f.sz_w()) for f in stages], 0)
    names = ", ".join(key for key, *_ in field.ranges)
    return _ENTRY.format(
        name=name,
        sizes=", ".join(f"{key} {size}" for key, size in [*sizes.items(), *results]),
        order=names and f" The parameters are {names}.",
        declared=", ".join([*declared, *(f"double *{key}" for key, _ in results)]),
        work=work + 1,  # C has no empty arrays
        size=last.size1_out("z"),
        body="\n".join(f"  {line}" for line in lines),
    )


def _source(field: Answer, functions: dict[str, Expression]) -> str:
    generator, entries = casadi.CodeGenerator("hjdc"), []
    generator.add(for_users(field, functions["hjdc_evaluate"], None))
    for name, function in functions.items():
        for stage in (stages := _stages(name, field, function)):
            generator.add(stage)
        entries.append(_entry(name, stages, field))
    tables = [table for own in field.windows if own.support for table in own.support.tables()]
    support = _SUPPORT.format(
        known=",\n".join(",".join(f"{v:.4g}" for v in table.tolist()) for table in tables),
        first=", ".join(map(str, np.cumsum([0, *map(len, tables)]))),
        size=stages[-1].size1_out("z"),
    )
    return "".join([generator.dump(), support, *entries])


def export_c(folder: Path, path: Path) -> None:
    """The function of `Solution.to_casadi`, which is first held against the solution."""
    solution = load(folder)
    with progress.showing(), progress.stage("exporting"):
        functions, (x, t) = solution._exported(), sample(solution._field)
        found = evaluated(functions["hjdc_evaluate"], x.numpy(), t.numpy())
        for mine, true in zip(found, solution._field(x, t), strict=False):
            wanted = true.reshape(len(x), -1).numpy()
            if not np.abs(mine - wanted).mean() <= 1e-4 * np.abs(wanted).mean():
                raise SolveError("The C code does not reproduce the solution, and was not written.")
        write_atomically({path: _source(solution._field, functions)})
