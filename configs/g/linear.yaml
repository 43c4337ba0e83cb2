formula: 0.5*x[0]
