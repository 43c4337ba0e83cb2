"""Value, gradient and control as one C file, by CasADi's generator."""

from pathlib import Path

import numpy as np

from hjdc.base import progress
from hjdc.base.errors import SolveError
from hjdc.base.files import write_atomically
from hjdc.functions import Expression, casadi, evaluated
from hjdc.solution.export.onnx_model import sample
from hjdc.solution.loading import load

_ENTRY = """
/* x has {dim} entries, and t is the time to go. Sizes of the results: {sizes}.
   Pass a null pointer for one that is not wanted. Returns 0 on success, and 1 without
   writing anything if x or t is not finite.
   It works in static memory. From several threads, call hjdc() with memory of your own. */
CASADI_SYMBOL_EXPORT int hjdc_evaluate(const double *x, double t, {declared}) {{
  static const casadi_real *arg[{work[0]}];
  static casadi_real *res[{work[1]}];
  static casadi_int iw[{work[2]}];
  static casadi_real w[{work[3]}];
  int i;
  for (i = 0; i < {dim}; i++)
    if (!isfinite(x[i]) || !isfinite(t)) return 1;
  arg[0] = x;
  arg[1] = &t;
{assigned}
  return hjdc(arg, res, iw, w, 0);
}}
"""


def _source(function: Expression) -> str:
    generator = casadi.CodeGenerator("hjdc")
    generator.add(function)
    names = function.name_out()
    work = (function.sz_arg(), function.sz_res(), function.sz_iw(), function.sz_w())
    return str(generator.dump()) + _ENTRY.format(
        dim=function.size1_in(0),
        sizes=", ".join(f"{name} {function.size1_out(name)}" for name in names),
        declared=", ".join(f"double *{name}" for name in names),
        work=[size + 1 for size in work],  # C has no empty arrays
        assigned="\n".join(f"  res[{i}] = {name};" for i, name in enumerate(names)),
    )


def export_c(folder: Path, path: Path) -> None:
    """The function of `Solution.to_casadi`, which is first held against the solution."""
    solution = load(folder)
    with progress.showing(), progress.stage("exporting"):
        function, (x, t) = solution.to_casadi(), sample(solution._field)
        found = evaluated(function, x.numpy(), t.numpy())
        for mine, true in zip(found, solution._field(x, t), strict=False):
            wanted = true.reshape(len(x), -1).numpy()
            if not np.abs(mine - wanted).mean() <= 1e-4 * np.abs(wanted).mean():
                raise SolveError("The C code does not reproduce the solution, and was not written.")
        write_atomically({path: _source(function)})
