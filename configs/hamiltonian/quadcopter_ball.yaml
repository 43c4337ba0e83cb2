# The quadcopter of quadcopter.yaml. A ball lies on the line from the region to its goal.
f: "[x[6], x[7], x[8], x[9], x[10], x[11], 0, 0, -gravity, 0, 0, 0]"
B: >-
  outer(unit(6), [1, 0, 0, 0])*(sin(psi)*sin(phi) + cos(psi)*sin(theta)*cos(phi))
  + outer(unit(7), [1, 0, 0, 0])*(sin(psi)*sin(theta)*cos(phi) - cos(psi)*sin(phi))
  + outer(unit(8), [1, 0, 0, 0])*(cos(theta)*cos(phi))
  + (outer(unit(9), [0, 1, 0, 0]) + outer(unit(10), [0, 0, 1, 0]) + outer(unit(11), [0, 0, 0, 1]))
q: 2
R: 2
constraint: norm(x[:3] - 0.25) >= 1
terminal_constraint: x[:3] == 2
parameters:
  gravity: 9.81
  psi: x[3]
  theta: x[4]
  phi: x[5]
