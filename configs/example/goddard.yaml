# @package _global_
defaults:
  - override /hamiltonian: goddard
  - override /g: altitude
  - override /rho0: none
  - override /region: goddard
name: goddard
description: The highest flight of a rocket, with a singular arc
dim: 3
T: 1
states: [h, v, m]
