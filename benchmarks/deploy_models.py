"""The plants of deploy.py in CasADi, and optimisers for them. Nothing here uses hjdc."""

import casadi
import numpy as np

QUIET = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}


def held(rates, states, controls, hold, substeps):
    """Of x and c: the state after one sample, and its cost, by RK4. Parameters are states."""
    x, c = casadi.SX.sym("x", states), casadi.SX.sym("c", controls)
    z, h = casadi.vertcat(x, 0), hold / substeps

    def slope(y):
        return casadi.vertcat(*rates(*y[:-1].elements(), *c.elements()))

    for _ in range(substeps):
        k1 = slope(z)
        k2 = slope(z + h / 2 * k1)
        k3 = slope(z + h / 2 * k2)
        z = z + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(z + h * k3))
    return casadi.Function("step", [x, c], casadi.cse([z[:-1], z[-1]]))


def arm(q1, q2, w1, w2, r1, r2, load, tau1, tau2):
    def gravity(a, b):
        second = 4.905 * (0.5 + load) * casadi.cos(a + b)
        return casadi.vertcat(4.905 * (1.5 + load) * casadi.cos(a) + second, second)

    b, h, torque = (1 / 3 + load) / 4, (0.5 + load) / 4, casadi.vertcat(tau1, tau2)
    mixed = b + h * casadi.cos(q2)
    mass = casadi.blockcat([[(4 / 3 + load) / 4 - b + 2 * mixed, mixed], [mixed, b]])
    force = h * casadi.sin(q2) * casadi.vertcat(2 * w1 * w2 + w2**2, -(w1**2))
    force += torque - 0.1 * casadi.vertcat(w1, w2) - gravity(q1, q2)
    cost = 10 * ((q1 - r1) ** 2 + (q2 - r2) ** 2) + 0.1 * (w1**2 + w2**2)
    cost += 0.01 * casadi.sumsqr(torque - gravity(r1, r2))
    return w1, w2, casadi.solve(mass, force), 0, 0, 0, cost


def quadrotor(px, pz, angle, vx, vz, spin, mass, left, right):
    push = (left + right) / mass
    cost = 2 * (px**2 + pz**2) + angle**2 + 0.2 * (vx**2 + vz**2) + 0.05 * spin**2
    cost += 0.1 * ((left - 4.905 * mass) ** 2 + (right - 4.905 * mass) ** 2)
    rates = (-push * casadi.sin(angle), push * casadi.cos(angle) - 9.81, 10 * (right - left))
    return vx, vz, spin, *rates, 0, cost


def in_the_disc(x):
    return 0.16 - (x[0, :] + 1.2) ** 2 - x[1, :] ** 2


def tanks():
    def rates(h1, h2, r, pump, valve):
        first, second = (0.04 * casadi.sqrt(casadi.fmax(h, 1e-8)) for h in (h1, h2))
        return 0.08 * (1 - valve) * pump - first, 0.08 * valve * pump + first - second, 0, 0

    x, c = casadi.SX.sym("x", 3), casadi.SX.sym("c", 2)
    y = held(rates, 3, 2, 1, 1)(x, c)[0]
    return casadi.Function("step", [x, c], [y, casadi.sumsqr(y[:2] - y[2])])


class Shooting:
    """Multiple shooting over so many steps. `breach` of the states costs `price` in each step."""

    def __init__(self, step, steps, limits, breach=None, price=0.0):
        self.opti = opti = casadi.Opti()
        self.X, self.C = (
            opti.variable(step.size1_in(0), steps + 1),
            opti.variable(len(limits[0]), steps),
        )
        self.start = opti.parameter(step.size1_in(0))
        following, costs = step.map(steps)(self.X[:, :-1], self.C)
        opti.subject_to([self.X[:, 0] == self.start, casadi.vec(self.X[:, 1:] - following) == 0])
        for i, (low, high) in enumerate(zip(*limits, strict=True)):
            opti.subject_to(opti.bounded(low, self.C[i, :], high))
        self.cost, penalty = casadi.sum2(costs), 0
        if breach:
            slack = opti.variable(1, steps)
            opti.subject_to([slack >= 0, breach(self.X[:, 1:]) <= slack])
            penalty = price * casadi.sum2(slack)
        opti.minimize(self.cost + penalty)
        opti.solver("ipopt", QUIET | {"ipopt.max_iter": 150})

    def __call__(self, states, controls):
        """From the first state of a guess: the cost, the states and the controls."""
        self.opti.set_value(self.start, states[0])
        self.opti.set_initial(self.X, np.transpose(states))
        self.opti.set_initial(self.C, np.transpose(controls))
        try:
            found = self.opti.solve()
        except RuntimeError:  # another guess may serve
            return np.inf, states, controls
        return found.value(self.cost), found.value(self.X).T, found.value(self.C).T


def closed_loop(step, law, x, steps):
    """From x (n, d): the states (n, steps + 1, d), the controls and the costs (n,)."""
    states, controls, cost = [x], [], 0
    for _ in range(steps):
        controls.append(law(states[-1]))
        following, spent = step.map(len(x))(states[-1].T, controls[-1].T)
        states.append(following.full().T)
        cost = cost + spent.full()[0]
    return np.stack(states, 1), np.stack(controls, 1), cost
