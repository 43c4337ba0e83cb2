# @package _global_
defaults:
  - override /hamiltonian: double_well
  - override /g: double_well
  - override /rho0: none
  - override /region: wells
name: double_well10d
description: Steering noisy particles into double wells, of which three are deep
dim: 10
T: 1
noise: 1
