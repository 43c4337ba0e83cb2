# After Cucker and Smale: each agent is drawn to the velocities of those near it.
f: v @ one[:half] + (pull @ v - v*(pull @ ones)) @ one[half:]/half
B: transpose(one[half:])
q: 0.5*sum(x**2)
R: 1
parameters:
  half: d/2
  one: diag(1 + 0*arange(d))
  ones: 1 + 0*arange(half)
  y: x[:half]
  v: x[half:]
  pull: 1/(1 + (outer(y, ones) - outer(ones, y))**2)
