# @package _global_
defaults:
  - override /hamiltonian: ridge
  - override /g: cosine
  - override /rho0: step
  - override /integrator: verlet
name: caustic2d_step
description: The same fold under a discontinuous density
dim: 2
T: 3
figures:
  times: [0.5, 1, 1.8, 3]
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
