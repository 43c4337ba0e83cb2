formula: exp(-x[0])
