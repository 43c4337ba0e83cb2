# @package _global_
defaults:
  - override /hamiltonian: growth
  - override /g: zero
  - override /rho0: none
  - override /region: growth
name: growth
description: Ramsey's optimal saving
dim: 1
T: inf
states: [capital]
discount: 0.05
