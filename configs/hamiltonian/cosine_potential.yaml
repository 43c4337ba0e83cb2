formula: 0.5*sum(p**2) + cos(2*x[9] + 0.4) + cos(2*x[19] + 0.4)
