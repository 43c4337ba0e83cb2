# @package _global_
defaults:
  - override /hamiltonian: flock
  - override /g: zero
  - override /rho0: none
  - override /region: flock
name: flock100d
description: Bringing a flock of 50 to rest, over a long horizon
dim: 100
T: 10
