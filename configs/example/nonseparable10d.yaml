# @package _global_
defaults:
  - override /hamiltonian: nonseparable
  - override /g: zero
  - override /rho0: wide_gaussian
  - override /integrator: tao
name: nonseparable10d
description: A non-separable Hamiltonian with early caustics
dim: 10
T: 1
figures:
  plane: [3, 7]
  times: [0.1, 0.3, 0.6, 1]
  show: [loss, errors, error_map, phase, surface, field, mismatch]
paper:
  depth: 6
  width: 50
  M: 100
  windows: 4
  N: 5000
  lr: 5.0e-5
  iterations: 12000
  chosen: []
