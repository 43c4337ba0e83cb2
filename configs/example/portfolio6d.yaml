# @package _global_
defaults:
  - override /hamiltonian: portfolio
  - override /g: reciprocal
  - override /rho0: none
  - override /region: portfolio
name: portfolio6d
description: A portfolio of five assets whose risk premia move
dim: 6
T: 2
# Ten Brownian motions. The first five drive the assets, and have the correlation -0.7 with the premia.
noise: x[0]*outer(wealth, c @ own) + 0.2*premia @ (sqrt(0.51)*other - 0.7*own)
parameters:
  wealth: [1, 0, 0, 0, 0, 0]
  premia: diag(1 + 0*wealth)[:, 1:]
  own: diag(1 + 0*arange(10))[:5]
  other: diag(1 + 0*arange(10))[5:]
