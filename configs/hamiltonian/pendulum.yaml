# A linearised cart and pole. The state is (x, dx/dt, angle, d angle/dt).
f: A @ x
B: "[0, 1/M, 0, 1/(M*l)]"
q: 0.5*(x[0]**2 + x[2]**2)
R: 1
parameters:
  M: 1
  m: 0.1
  l: 1
  gravity: 9.8
  A: "[[0, 1, 0, 0], [0, 0, m*gravity/M, 0], [0, 0, 0, 1], [0, 0, (M + m)*gravity/(M*l), 0]]"
