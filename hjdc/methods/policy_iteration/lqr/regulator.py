"""The Riccati solution of a control problem, linearised where its paths go: the first policy.

That is at a state of rest if there is one, and else along one nominal path. Both are found by
solving the linearised problem, and linearising again.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from hjdc.analysis import Prepared
from hjdc.base.errors import InputError, SolveError
from hjdc.methods.policy_iteration.lqr.linearisation import Linearisation
from hjdc.ode import Leg, length

_LEGS, _EXACT_LEGS = 96, 512  # over T; the latter if changing coefficients are the only error
_NOMINAL_ROUNDS, _REST_ROUNDS, _DAMPING = 40, 200, 0.4
_PLAIN_ROUNDS = 5  # of those for the nominal path leave out the curvature of the dynamics
_NOT_FINITE = "horizon: the cost over an infinite one cannot be finite, since"
_UNSTEERED = f"{_NOT_FINITE} q weighs a part of the state that neither decays nor can be steered."
_DWELLING = 1e-3  # widths
_NO_COST = 1e-7  # of the usual running cost
# So many e-foldings of the slowest mode settle a path of an infinite horizon.
SETTLING = 5.0


@dataclass
class Regulator:
    """½zᵀS(t)z ≈ u(x, t), where z = (1, x − centre). `knots` are times to go, from 0 to T.

    The nominal `path` is at the knots. If it `rests` at the centre, ∇u there is known exactly.
    """

    centre: Tensor
    knots: Tensor
    path: Tensor
    matrices: Tensor
    system: tuple[Tensor, ...]  # A, C and Q between the knots
    rests: bool
    onset: float  # the shortest time in which S changes
    rate: float  # of the fastest mode of the closed loop
    turnpike: float | None = None  # the time to go from which the path stands still, if it does

    def __call__(self, t: Tensor) -> Tensor:
        """S (n, d + 1, d + 1), exactly also between the knots."""
        k = (torch.bucketize(t, self.knots) - 1).clamp(0, len(self.knots) - 2)
        leg = Leg.of(tuple(v[k] for v in self.system), t - self.knots[k])
        return leg.before(self.matrices[k])[0]


def _rates(matrix: Tensor) -> Tensor:
    return torch.linalg.eigvals(matrix[1:, 1:].nan_to_num(0, 0, 0).cpu())


def regulator(problem: Prepared, follows_a_path: bool = True) -> Regulator:
    """Along a nominal path, if the horizon is finite; or else around the region's middle."""
    linear = Linearisation(problem)
    return _infinite(linear) if problem.infinite_horizon else _finite(linear, follows_a_path)


def _finite(linear: Linearisation, follows_a_path: bool) -> Regulator:
    problem, centre = linear.problem, linear.centre
    T = problem.T
    final = linear.final(centre)
    zero = centre.new_zeros(1)
    idle = centre.new_zeros(1, linear.plant.controls)
    A, C, Q = (v[0] for v in linear.system(centre[None], idle, 0 * centre[None], zero))
    fastest = max(float(_rates(A - C @ final).abs().max()), float(_rates(C @ Q).abs().max()) ** 0.5)
    onset = 1 / max(fastest, 1 / T)
    count = _EXACT_LEGS if linear.is_exact and not problem.form.autonomous else _LEGS
    early = [onset * 1.5**k for k in range(-2, math.ceil(math.log(T / onset / 16, 1.5)))]
    times = {*early, *problem.hamiltonian.breaks, *(T * (k / count) for k in range(count + 1))}
    knots = centre.new_tensor(sorted(times))
    middles = (knots[1:] + knots[:-1]) / 2
    h = knots.diff()
    slope = problem.initial(centre[None])[1][0]
    rests = linear.is_at_rest(centre, slope, middles) and not (problem.discount and slope.any())
    start = linear.sample.mean(0)
    start[list(problem.periodic)] = centre[list(problem.periodic)]
    path = (centre if follows_a_path else start).repeat(len(knots), 1)
    c = idle.repeat(len(h), 1)
    best = None
    p = 0 * path[1:]
    for round_ in range(_NOMINAL_ROUNDS):
        own = slice(1 if rests and problem.form.autonomous else None)  # then all are alike
        system = linear.system(((path[1:] + path[:-1]) / 2)[own], c[own], p[own], middles[own])
        system = tuple(v.expand(len(h), -1, -1) for v in system)
        legs = Leg.of(system, h)
        matrices = [linear.final(path[0])]
        moves = list[Tensor]()
        for k in range(len(h)):
            S, move = legs.take(k).before(matrices[-1])
            matrices.append(S)
            moves.append(move)
        found = Regulator(centre, knots, path, torch.stack(matrices), system, rests, onset, 0.0)
        found.rate = float(_rates(system[0][-1] - system[1][-1] @ matrices[-1]).abs().max())
        if rests or linear.is_exact or not follows_a_path:
            return found
        z = [torch.cat([1 + zero, start - centre])]
        for move in reversed(moves):
            z.insert(0, (move @ z[0]) / move[0, 0])  # the discount shrinks all of z alike
        moved = centre + torch.stack(z)[:, 1:]
        # Over a long horizon paths dwell at a turnpike, wherever they start. S must hold there.
        if (turnpike := _turnpike(knots, moved / linear.width)) is not None:
            start = moved[torch.bucketize(knots[-1] / 2, knots)]
            found.turnpike = turnpike
        change = float(((moved - path) / linear.width).abs().max().nan_to_num(math.inf))
        # The rounds need not converge, so the path that was nearest to its own answer stands.
        best = (change, found) if best is None or change < best[0] else best
        if (change < 1e-2 and round_ > 2 * _PLAIN_ROUNDS) or change == math.inf:
            break
        controls, costates = linear.control(moved, found.matrices, knots)
        share = _DAMPING / (1 + round_ / 20)
        path = path.lerp(moved, share)
        c = c.lerp((controls[1:] + controls[:-1]) / 2, share)
        # Early costates are unreliable. Later ones add the curvature that Newton's method needs.
        p = p.lerp((costates[1:] + costates[:-1]) / 2, share * (round_ >= _PLAIN_ROUNDS))
    assert best is not None
    return best[1]


def _turnpike(knots: Tensor, path: Tensor) -> float | None:
    """The least time to go from which the path, in widths, is where it is at half time."""
    T = knots[-1]
    is_away = length(path - path[torch.bucketize(T / 2, knots)]) > _DWELLING
    last = knots[is_away & (knots < 0.9 * T)]
    leaves = float(last.max()) if len(last) else float(knots[1])
    return leaves if leaves < 0.1 * T else None


def _infinite(linear: Linearisation) -> Regulator:
    problem, cheapest = linear.problem, linear.centre
    zero = cheapest.new_zeros(1)
    c = cheapest.new_zeros(1, linear.plant.controls)
    discount, last = problem.discount, math.inf
    for _ in range(_REST_ROUNDS):
        system = linear.system(linear.centre[None], c, 0 * cheapest[None], zero)
        S, is_bounded = _stationary(system, discount)
        loop = (system[0] - system[1] @ S)[0] + discount / 2 * torch.eye(S.shape[-1]).to(S)
        scaled = (loop[1:, 1:] * linear.width)[problem.matters].nan_to_num(0, 0, 0)
        drift = loop[1:, 0][problem.matters].nan_to_num(0, 0, 0)
        move = -torch.linalg.pinv(scaled, rtol=1e-10) @ drift
        wanted = linear.control((linear.centre + move * linear.width)[None], S, zero)[0]
        change = float(length(move) + (wanted - c).norm() / (wanted.norm() + c.norm() + 1))
        is_unstable = discount and _rates(loop).real.max() > 0
        if is_unstable or not 1e-11 <= change < math.inf:
            break
        share = (1.0 if change < 0.7 * last else _DAMPING) / max(1.0, float(length(move)))
        linear.centre = linear.centre + share * move * linear.width
        c = c.lerp(wanted, share)
        last = change
    centre, rates = linear.centre, _rates(loop)
    rests = linear.is_at_rest(centre, S[0, 1:, 0], zero)
    if linear.is_exact and not is_bounded and discount:
        raise InputError(f"{_UNSTEERED} Give a larger discount, or a finite horizon.")
    if not discount:
        _require_finite_cost(linear, cheapest, c, is_bounded)
        S[0, 0, 0] = 0
    slowest = float((-rates.real).where(-rates.real > 1e-6 * rates.abs().max(), math.inf).min())
    slowest = (slowest if slowest < math.inf else 0.0) + discount / 2 or float(rates.abs().max())
    knots = centre.new_tensor([0.0, SETTLING / (slowest or 1.0)])
    still = tuple(0 * v for v in system)
    fastest = float(rates.abs().max())
    return Regulator(
        centre, knots, centre.repeat(2, 1), S.repeat(2, 1, 1), still, rests, 0.0, fastest
    )


def _stationary(system: tuple[Tensor, ...], discount: float) -> tuple[Tensor, bool]:
    """S (1, ·, ·) over ever longer times, and whether its Hessian settled. If not, an early one."""
    A, C, Q = (v[0] for v in system)
    rate = float(_rates(A).abs().max() + _rates(C @ Q).abs().max().sqrt()) + discount or 1.0
    found = []
    for power in range(1, 14):
        found.append(Leg.of(system, A.new_tensor([6.0**power / rate])).P)
        old, new = (S[:, 1:] if not discount else S for S in (found[max(power - 2, 0)], found[-1]))
        if power > 1 and (new - old).abs().max() <= 1e-9 * new.abs().max() < math.inf:
            return (found[-1] + found[-1].mT) / 2, True
    return found[0].nan_to_num(0, 0, 0), False


def _require_finite_cost(
    linear: Linearisation, cheapest: Tensor, c: Tensor, is_bounded: bool
) -> None:
    """With no discount. The best state of rest is the centre, under the control c."""
    plant, x, usual = linear.plant, cheapest[None], linear.size + 1e-300
    advice = "Give a discount, or a finite horizon."
    if abs(least := float(plant.cost.q(x))) > _NO_COST * usual:
        raise InputError(
            f"{_NOT_FINITE} the least of q is {least:.3g}, not 0, and is paid for ever. {advice} "
            "Or subtract that from q."
        )
    velocity, running = plant.rates(linear.centre[None], c, c.new_zeros(1))
    speed = float(length(plant.dynamics.drift(linear.sample) / linear.width).median()) or 1.0
    is_held = length(velocity * linear.problem.matters / linear.width) < 1e-6 * speed
    if not (is_held and running.abs() < _NO_COST * usual):
        for _ in range(50):  # a motion may be free too, as along a cycle
            x = x + 0.01 / speed * plant.dynamics.drift(x + 0.005 / speed * plant.dynamics.drift(x))
        if not abs(float(plant.cost.q(x))) < 1e2 * _NO_COST * usual:
            if is_held and plant.is_priced:
                raise SolveError("The state rests only under a free control, which needs a price.")
            raise InputError(
                f"{_NOT_FINITE} the state does not stay where q is 0 unless a control, which costs "
                f"too, holds it there. {advice}"
            )
    if linear.is_exact and not is_bounded:
        raise InputError(f"{_UNSTEERED} {advice}")
