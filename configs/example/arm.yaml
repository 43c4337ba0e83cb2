# @package _global_
defaults:
  - override /hamiltonian: arm
  - override /g: zero
  - override /rho0: none
  - override /region: arm
name: arm
description: A robot arm at 50 Hz, for every set point and load
states: [q1, q2, w1, w2]
dim: 4
T: inf
