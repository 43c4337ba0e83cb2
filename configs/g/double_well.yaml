formula: sum(nu*(x**2 - 1)**2)
parameters:
  nu: where(arange(d) < 3, 3, 1)
