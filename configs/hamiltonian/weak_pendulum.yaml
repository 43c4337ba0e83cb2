# A pendulum whose motor cannot lift it in one swing. The angle x[0] is 0 upright.
f: "[x[1], sin(x[0])]"
B: [0, 1]
q: 1 - cos(x[0]) + 0.05*x[1]**2
R: 0.5
limits: [-0.8, 0.8]
