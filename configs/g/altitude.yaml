formula: -x[0]
