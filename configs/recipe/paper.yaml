# @package _global_
# Algorithm 1 with the paper's values and none of our additions.
defaults:
  - override /network: resnet
  - override /partition: uniform
recipe: paper
solution: mean
N: ${paper.N}
M: ${paper.M}
sampling: random
integrator:
  substeps: 1
network:
  scaling: false
  depth: ${paper.depth}
  width: ${paper.width}
  activation: tanh
  init: torch
partition:
  windows: ${paper.windows}
train:
  iterations: ${paper.iterations}
  lr: ${paper.lr}
  optimizer: adam
  schedule: constant
  loss: squares
  batch: 1200
  batch_of: trajectories
  together: false
  tolerance: 0.0
