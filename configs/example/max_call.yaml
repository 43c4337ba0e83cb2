# @package _global_
defaults:
  - override /hamiltonian: max_call
  - override /g: max_call
  - override /rho0: none
  - override /region: prices
name: max_call
description: When to exercise a call on the best of five assets
dim: 5
T: 3
discount: 0.05
noise: 0.2*x
