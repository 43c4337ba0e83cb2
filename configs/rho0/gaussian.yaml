kind: gaussian
mean: 0
std: null # 1, unless cov is given
cov: null
