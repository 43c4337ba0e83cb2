# @package _global_
defaults:
  - override /hamiltonian: ridge
  - override /g: cosine
  - override /rho0: one_period
  - override /integrator: verlet
name: caustic2d
description: A ridge that folds at t = 1
dim: 2
T: 3
figures:
  times: [0.5, 1, 1.5, 3]
  show: [loss, errors, error_map, diagonal, mismatch, sheets, density]
paper:
  depth: 6
  width: 50
  M: 60
  windows: 1
  N: 5000
  lr: 5.0e-5
  iterations: 20000
  chosen: [M, N]
