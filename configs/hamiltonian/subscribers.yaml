# The publisher x[0] moves by itself, and drives every subscriber.
f: -x/2 - (x[0] + 20*x[0]**2*x)*(1 - unit(0))
B: 0.4*each
limits: [-0.5, 0.5]
D: 0.1*each
disturbance: [-0.3, 0.3]
target: 0.5*sum(x[0]**2 + x[1:]**2 - 0.25**2)
goal: reach
tube: false
parameters:
  each: diag(1 - unit(0))[:, 1:]
