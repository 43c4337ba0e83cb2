# @package _global_
defaults:
  - override /hamiltonian: recurrent
  - override /g: quadratic
  - override /rho0: gaussian
  - override /region: none
name: recurrent100d
description: Steering a recurrent network, in which all units are coupled
dim: 100
T: 0.6
