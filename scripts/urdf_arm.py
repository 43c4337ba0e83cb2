"""A planar arm of three links from a URDF, whose tip is to reach a point. It needs adam-robotics.

After the manipulator of CACTO. The least cost from rest at the angles (π/4, 0, 0) is 10.913.
"""

import math
import tempfile
from pathlib import Path

import casadi
import numpy as np
from adam.casadi import KinDynComputations

import hjdc

LINK = """
<link name="link{i}"><inertial><origin xyz="5 0 0" rpy="0 0 0"/><mass value="0.5"/>
  <inertia ixx="1" iyy="{inertia}" izz="{inertia}" ixy="0" ixz="0" iyz="0"/></inertial></link>
<joint name="joint{i}" type="continuous"><parent link="link{parent}"/><child link="link{i}"/>
  <origin xyz="{offset} 0 0" rpy="0 0 0"/><axis xyz="0 0 1"/></joint>"""
URDF = """<robot name="arm">
<link name="link0"><inertial><origin xyz="0 0 0" rpy="0 0 0"/><mass value="1"/>
  <inertia ixx="1" iyy="1" izz="1" ixy="0" ixz="0" iyz="0"/></inertial></link>{links}
<link name="tip"/>
<joint name="end" type="fixed"><parent link="link3"/><child link="tip"/>
  <origin xyz="10 0 0" rpy="0 0 0"/></joint>
</robot>"""


def arm():
    links = (
        LINK.format(i=i, parent=i - 1, offset=10 if i > 1 else -7, inertia=50 / 3)
        for i in (1, 2, 3)
    )
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "arm.urdf")).write_text(URDF.format(links="".join(links)))
        robot = KinDynComputations(str(path), ["joint1", "joint2", "joint3"], gravity=np.zeros(6))

    x, c, base = casadi.SX.sym("x", 6), casadi.SX.sym("c", 3), np.eye(4)
    # The first six rows are those of a floating base, which is bolted down here.
    mass = robot.mass_matrix_fun()(base, x[:3])[6:, 6:]
    bias = robot.bias_force_fun()(base, x[:3], np.zeros(6), x[3:])[6:]
    tip = robot.forward_kinematics_fun("tip")(base, x[:3])[:2, 3]
    rates = casadi.vertcat(x[3:], casadi.solve(mass, c - bias))
    cost = casadi.sumsqr(tip - [-20, 0]) / 100 + casadi.sumsqr(c) / 1e4
    return casadi.Function("F", [x, c], [rates]), casadi.Function("L", [x, c], [cost])


if __name__ == "__main__":
    (dynamics, cost), start = arm(), np.array([math.pi / 4, 0, 0, 0, 0, 0])
    problem = hjdc.ControlProblem(
        dynamics=dynamics,
        cost=cost,
        controls=3,
        limits=(-200, 200),
        horizon=5,
        sample_time=0.05,
        region=hjdc.Uniform(start - 0.1, start + 0.1),
    )
    solution = hjdc.solve(problem)
    print(solution.info["verdict"])
    costs = solution.value(start, 5), solution.rollout(start).cost, solution.optimize(start).cost
    print("ψ is {:.4f}, the closed loop costs {:.4f}, and the optimal path {:.4f}.".format(*costs))
