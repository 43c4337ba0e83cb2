# @package _global_
defaults:
  - override /hamiltonian: air3d
  - override /g: zero
  - override /rho0: none
  - override /region: aircraft
name: air3d
description: An aircraft that evades a pursuer
dim: 3
T: 1
periodic: [2]
