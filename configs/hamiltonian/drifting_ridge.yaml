formula: 0.5*sum(p)**2/d + 3*sum(p)/sqrt(d)
