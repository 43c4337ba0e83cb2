formula: 1/x[0]
