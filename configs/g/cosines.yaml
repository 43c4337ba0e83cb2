formula: sum(cos(x))
