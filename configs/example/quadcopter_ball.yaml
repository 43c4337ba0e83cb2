# @package _global_
defaults:
  - override /hamiltonian: quadcopter_ball
  - override /g: at_rest
  - override /rho0: none
  - override /region: quadcopter
name: quadcopter_ball
description: A quadcopter that flies past a ball to a fixed point
dim: 12
T: 1
