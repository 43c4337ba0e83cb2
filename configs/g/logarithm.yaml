formula: log((1 + sum(x**2))/2)
