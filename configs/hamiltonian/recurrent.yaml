# The couplings J look random, and have the variance 1/d.
f: 1.5*J @ tanh(x) - x
B: diag(1 + 0*k)
q: 0.5*sum(x**2)
R: 1
parameters:
  k: arange(d) + 1
  J: sqrt(2/d)*cos(outer(k**2, k**2 + k)/7)
