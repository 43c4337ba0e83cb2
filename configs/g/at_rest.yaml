formula: 2500*sum(x[3:]**2)
