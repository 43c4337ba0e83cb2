# @package _global_
defaults:
  - override /hamiltonian: free
  - override /g: cosines
  - override /rho0: none
  - override /region: period
name: cosines
description: Viscosity solution with a kink in every coordinate
dim: 2
T: 2
solution: viscosity
figures:
  times: [0.5, 1, 1.5, 2]
  show: [loss, errors, error_map, diagonal, surface]
