# Each coordinate rolls into a well at −1 or 1. The first three wells are deep.
f: -4*kappa*x*(x**2 - 1)
B: diag(1 + 0*arange(d))
q: 0
R: 1
parameters:
  kappa: where(arange(d) < 3, 5, 1)
