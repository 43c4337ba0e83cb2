# @package _global_
defaults:
  - override /hamiltonian: quadrotor
  - override /g: zero
  - override /rho0: none
  - override /region: quadrotor
name: quadrotor13d
description: A quadrotor that must miss a pillar
dim: 13
T: 1
states: [px, py, pz, qw, qx, qy, qz, vx, vy, vz, wx, wy, wz]
