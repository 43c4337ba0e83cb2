# @package _global_
defaults:
  - override /hamiltonian: subscribers
  - override /g: zero
  - override /rho0: none
  - override /region: uniform
name: subscribers
description: A publisher and its subscribers, to be steered to rest
dim: 40
T: 1
