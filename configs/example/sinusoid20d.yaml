# @package _global_
defaults:
  - override /hamiltonian: drifting_ridge
  - override /g: short_cosine
  - override /rho0: wide_uniform
  - override /integrator: verlet
name: sinusoid20d
description: A travelling ridge that folds at t = 1/3
dim: 20
T: 2/3
figures:
  plane: [4, 14]
  times: [1/9, 5/18, 5/9, 2/3]
  show: [loss, errors, error_map, diagonal, field, mismatch, sheets]
paper:
  depth: 6
  width: 50
  M: 30
  windows: 1
  N: 5000
  lr: 5.0e-5
  iterations: 6000
  chosen: []
