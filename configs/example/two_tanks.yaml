# @package _global_
defaults:
  - override /hamiltonian: two_tanks
  - override /g: zero
  - override /rho0: none
  - override /region: levels
name: two_tanks
description: Two tanks in discrete time, for every set point
states: [h1, h2]
dim: 2
T: 30
