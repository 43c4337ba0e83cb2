# @package _global_
defaults:
  - override /hamiltonian: kepler
  - override /g: linear
  - override /rho0: kepler
  - override /integrator: verlet
name: kepler
description: Kepler orbits, for comparing integrators at the paper's step
dim: 2
T: 9
M: 300
integrator:
  substeps: 1
figures:
  show: [loss, errors, error_map, orbits, energy, field, mismatch, sheets, density]
paper:
  depth: 6
  width: 50
  M: 300
  windows: 1
  N: 5000
  lr: 5.0e-5
  iterations: 10000
  chosen: [depth, width, windows, N, lr, iterations]
