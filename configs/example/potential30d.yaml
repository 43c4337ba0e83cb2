# @package _global_
defaults:
  - override /hamiltonian: cosine_potential
  - override /g: two_sines
  - override /rho0: two_bumps
  - override /integrator: verlet
name: potential30d
description: A cosine potential under a mixture of Gaussians
dim: 30
T: 1
figures:
  plane: [9, 19]
  times: [0.2, 0.4, 0.6, 0.8, 1]
  show: [loss, errors, error_map, field, mismatch, sheets, density]
paper:
  depth: 6
  width: 80
  M: 100
  windows: 1
  N: 5000
  lr: 5.0e-5
  iterations: 6000
  chosen: []
