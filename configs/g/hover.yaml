formula: 2500*(sum((x[:3] - 2)**2) + sum(x[3:]**2))
