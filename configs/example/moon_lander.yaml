# @package _global_
defaults:
  - override /hamiltonian: moon_lander
  - override /g: zero
  - override /rho0: none
  - override /region: moon_lander
name: moon_lander
description: A soft landing on the least fuel
dim: 2
T: 10
states: [h, v]
