"""Why an H that is neither convex nor concave is refused: value iteration against a monotone grid.

    python benchmarks/nonconvex.py

The refusal is switched off here. Such an H does not say which side chooses which input, so no
input can be judged: rollouts follow the policy alone, and all their gradients are kept.
"""

from unittest import mock

from corners import PI, on_a_grid, plain

import hjdc
from hjdc.analysis import Prepared
from hjdc.methods.value_iteration.rollouts.reference import RolloutReference
from hjdc.methods.value_iteration.rollouts.simulator import Simulator

VALUE_ITERATION = "hjdc.methods.value_iteration"
CASES = {
    "a cart in a wind": plain("-x[1]*p[0] + abs(p[1]) - 0.4*abs(p[0])", "norm(x) - 0.5"),
    "a saddle": plain("abs(p[0]) - abs(p[1])", "cos(2*x[0] + x[1]) + sin(2*x[1])", 0.6),
    "a sine": plain("sin(p[0] + p[1])", "pi*(abs(x[1]) - abs(x[0]))"),
    "a cosine flux": plain("-cos(p[0] + 1)", "-cos(pi*x[0])", 3 / PI**2, dim=1),
    "a Riemann problem": plain("(p[0]**2 - 1)*(p[0]**2 - 4)/4", "-2*abs(x[0])", 0.5, dim=1),
}


def unrefused(problem, settings):
    return Prepared(problem)


def main():
    for name, problem in CASES.items():
        with (
            mock.patch("hjdc.solution.solve.checked", unrefused),
            mock.patch(f"{VALUE_ITERATION}.method.reason_for", lambda survey: "this is a trial"),
            mock.patch(f"{VALUE_ITERATION}.labels.with_deviations", lambda *given: given[2]),
            mock.patch.object(Simulator, "_regret", lambda _, x, *rest: x.new_zeros(2, len(x))),
            mock.patch.object(RolloutReference, "best", lambda _, x, t, own, *rest: (own, t < 0)),
        ):
            try:
                solution = hjdc.solve(problem, solution="viscosity", progress=False)
            except hjdc.SolveError as error:
                print(f"{name}: {error}")
                continue
        x = problem.density.draw(20_000, seed=1).numpy()
        nodes = 4000 if problem.dim == 1 else 400
        coarse, true = (on_a_grid(problem, n, 2, True)(x) for n in (nodes + 1, 2 * nodes + 1))
        error, own = (
            abs(u - true).mean() / abs(true).mean() for u in (solution.value(x, problem.T), coarse)
        )
        reported = solution.info["value_error"]
        print(f"{name}: true {error:.1e}, reported {reported:.1e}, the grid's own {own:.1e}")


if __name__ == "__main__":
    main()
