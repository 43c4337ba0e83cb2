# @package _global_
defaults:
  - override /hamiltonian: pendulum
  - override /g: pendulum
  - override /rho0: pendulum
  - override /integrator: gauss4
name: pendulum4d
description: Linear-quadratic control of an inverted pendulum
dim: 4
T: 2
figures:
  show: [loss, errors, error_map, closed_loop, field]
paper:
  depth: 6
  width: 40
  M: 100
  windows: 1
  N: 5000
  lr: 5.0e-5
  iterations: 20000
  chosen: []
