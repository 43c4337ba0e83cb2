formula: -cos(pi*mean(x))
