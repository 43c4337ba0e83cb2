formula: sum(abs(x))
