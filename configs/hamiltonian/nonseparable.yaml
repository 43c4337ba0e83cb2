formula: 0.5*(sum(x**2) + 1)*(sum(p**2) + 1)
