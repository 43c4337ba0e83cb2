# @package _global_
defaults:
  - override /hamiltonian: van_der_pol
  - override /g: quadratic
  - override /rho0: none
  - override /region: uniform
name: van_der_pol
description: A Van der Pol oscillator with a bounded control
dim: 2
T: 5
figures:
  show: [loss, errors, error_map, closed_loop, cost]
