# @package _global_
defaults:
  - override /hamiltonian: momentum_squared
  - override /g: logarithm
  - override /rho0: none
  - override /region: gaussian
name: log_cost100d
description: Stochastic control in 100 dimensions, with a logarithmic terminal cost
dim: 100
T: 1
noise: sqrt(2)
