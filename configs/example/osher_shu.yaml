# @package _global_
defaults:
  - override /hamiltonian: osher_shu
  - override /g: osher_shu
  - override /rho0: none
  - override /region: osher_shu
name: osher_shu
description: Osher and Shu's convex test, a viscosity solution
dim: 10
T: 1.5/pi**2
solution: viscosity
figures:
  show: [loss, errors, error_map, diagonal]
