kind: gaussian
mean: -3
std: 0.5
