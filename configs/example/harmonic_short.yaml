# @package _global_
defaults:
  - override /hamiltonian: harmonic
  - override /g: quadratic
  - override /rho0: shifted_gaussian
  - override /integrator: verlet
  - override /network: resnet
name: harmonic_short
description: Harmonic oscillator over a short time, for studies of N and M
dim: 2
T: 0.25
sampling: random
integrator:
  substeps: 1
train:
  effort: 0.08
evaluate:
  particles: 45000
  times: [0.1, 0.2]
figures:
  show: [loss, errors, error_map, bound]
paper:
  depth: 7
  width: 40
  M: 100
  windows: 1
  N: 8192
  lr: 5.0e-5
  iterations: 8000
  chosen: [N]
