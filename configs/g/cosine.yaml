formula: cos(sum(x)/sqrt(d))
