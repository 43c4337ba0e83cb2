formula: 0.5*sum(p**2) + sum(1 - cos(x)) + 0.25*sum((x - roll(x, 1))**2)
