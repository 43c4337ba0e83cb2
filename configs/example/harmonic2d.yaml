# @package _global_
defaults:
  - override /hamiltonian: harmonic
  - override /g: quadratic
  - override /rho0: shifted_gaussian
  - override /integrator: verlet
name: harmonic2d
description: Harmonic oscillator in the plane, with maps of the residual and the error
dim: 2
T: 3
figures:
  times: [3/8, 9/8, 15/8, 21/8]
  show: [loss, errors, error_map, heat_maps, field, bound]
paper:
  depth: 7
  width: 40
  M: 40
  windows: 1
  N: 7500
  lr: 5.0e-5
  iterations: 8000
  chosen: []
