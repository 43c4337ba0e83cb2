# @package _global_
defaults:
  - override /hamiltonian: harmonic
  - override /g: quadratic
  - override /rho0: shifted_gaussian
  - override /integrator: verlet
name: harmonic30d
description: Harmonic oscillator, through the focus at t = 3 pi/4
dim: 30
T: 5
figures:
  plane: [4, 14]
  times: [1, 2, 3, 4, 5]
  show: [loss, errors, error_map, surface, field, mismatch]
paper:
  depth: 6
  width: 50
  M: 200
  windows: 25
  N: 8000
  lr: 1.0e-4
  iterations: 30000
  chosen: []
