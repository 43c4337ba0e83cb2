# @package _global_
defaults:
  - override /hamiltonian: merton
  - override /g: exponential
  - override /rho0: none
  - override /region: levels
name: merton
description: Merton's investor, whose holding sets the noise
states: [wealth]
dim: 1
T: 1
noise: 0.25*risky
