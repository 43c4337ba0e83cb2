formula: min(norm(x - unit(0)), norm(x + unit(0))) - 0.5
