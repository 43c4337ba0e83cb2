formula: 0.25*sum(x**2)
