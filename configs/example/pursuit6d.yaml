# @package _global_
defaults:
  - override /hamiltonian: two_aircraft
  - override /g: zero
  - override /rho0: none
  - override /region: two_aircraft
name: pursuit6d
description: The same pursuit, with each aircraft's own state
dim: 6
T: 1
periodic: [2, 5]
