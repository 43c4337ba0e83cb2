formula: 0.5*sum(p**2) - 1/norm(x)
