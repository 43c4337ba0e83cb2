# @package _global_
defaults:
  - override /hamiltonian: burgers
  - override /g: chebyshev_quadratic
  - override /rho0: none
  - override /region: burgers
name: burgers
description: Control of an unstable, stiff Burgers equation
dim: 10
T: 8
figures:
  show: [loss, errors, error_map, closed_loop, cost]
