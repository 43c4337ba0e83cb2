formula: 0.5*(1 + sum(p))**2
