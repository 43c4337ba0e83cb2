kind: gaussian
mean: 0
std: sqrt(2)
