# @package _global_
defaults:
  - override /hamiltonian: dubins_car
  - override /g: zero
  - override /rho0: none
  - override /region: car
name: dubins_reach
description: A car that must reach a goal past an obstacle
dim: 3
T: 2.5
periodic: [2]
