# @package _global_
defaults:
  - override /hamiltonian: eikonal
  - override /g: two_spheres
  - override /rho0: none
  - override /region: wide
name: fronts
description: Two fronts that merge under H = |p|
dim: 2
T: 1
solution: viscosity
figures:
  times: [0.2, 0.5, 0.75, 1]
  show: [loss, errors, error_map, fronts, arrival, surface]
