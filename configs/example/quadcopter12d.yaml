# @package _global_
defaults:
  - override /hamiltonian: quadcopter
  - override /g: hover
  - override /rho0: none
  - override /region: quadcopter
name: quadcopter12d
description: A quadcopter that flies to a point and stops there
dim: 12
T: 1
figures:
  show: [loss, errors, error_map, closed_loop, cost]
