formula: 0.5*sum(x**2)
