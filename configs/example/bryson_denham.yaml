# @package _global_
defaults:
  - override /hamiltonian: bryson_denham
  - override /g: zero
  - override /rho0: none
  - override /region: bryson_denham
name: bryson_denham
description: Turning a mass round before it meets a wall
dim: 2
T: 1
states: [x, v]
