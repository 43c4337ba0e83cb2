# @package _global_
defaults:
  - override /hamiltonian: orbit_raising
  - override /g: altitude
  - override /rho0: none
  - override /region: orbit_raising
name: orbit_raising
description: The highest circular orbit that a small thrust can reach
dim: 3
T: 3.32
states: [r, v, w]
