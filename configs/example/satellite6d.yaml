# @package _global_
defaults:
  - override /hamiltonian: satellite
  - override /g: quadratic
  - override /rho0: none
  - override /region: satellite
name: satellite6d
description: Attitude control of a satellite over a long horizon
dim: 6
T: 20
figures:
  show: [loss, errors, error_map, closed_loop, cost]
