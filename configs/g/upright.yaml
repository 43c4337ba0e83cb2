formula: 1 - cos(x[0]) + 0.05*x[1]**2
