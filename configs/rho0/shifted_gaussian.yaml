kind: gaussian
mean: 3
std: 1
