formula: cos(sqrt(3/d)*sum(x))
