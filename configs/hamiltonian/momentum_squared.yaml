formula: sum(p**2)
