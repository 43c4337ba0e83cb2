formula: 0.5*sum(p**2) + 0.5*sum(x**2)
