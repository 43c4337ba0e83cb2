# @package _global_
defaults:
  - override /hamiltonian: least_time
  - override /g: zero
  - override /rho0: none
  - override /region: least_time
name: least_time
description: Bringing a double integrator to rest in the least time
dim: 2
T: 6
states: [x, v]
