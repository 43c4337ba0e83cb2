# The Van der Pol oscillator, pushed by a bounded force.
f: "[x[1], mu*(1 - x[0]**2)*x[1] - x[0]]"
B: [0, 1]
q: 0.5*sum(x**2)
R: 1
limits: [-1, 1]
parameters:
  mu: 0.5
