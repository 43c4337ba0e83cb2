# @package _global_
defaults:
  - override /hamiltonian: chain
  - override /g: shallow_quadratic
  - override /rho0: gaussian
name: chain10d
description: A ring of coupled pendula, with no shortcut for the network
dim: 10
T: 0.6
figures:
  show: [loss, errors, error_map, field]
