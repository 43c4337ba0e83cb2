kind: gaussian
mean: 0
std: 1
