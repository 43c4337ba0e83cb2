formula: sin(x[9] + 0.15) + sin(x[19] + 0.15)
