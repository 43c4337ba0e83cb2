name: air3d
description: An aircraft that evades a pursuer
dim: 3
T: 0.2
parameters: {}
discount: 0
periodic:
- 2
N: 200
M: 8
seed: 0
device: auto
threads: 1
dtype: float32
solution: null
tolerance: null
sampling: sobol
integrator:
  substeps: null
  tolerance: 2.0e-05
  omega: 10.0
  kind: auto
network:
  scaling: true
  depth: 3
  width: 8
  activation: sin
  kappa: 0.5
  init: quiet
  quadratic: true
  kinks: 0
  local: null
partition:
  windows: 2
  kind: auto
train:
  iterations: 20
  effort: 1.0
  lr: 0.02
  optimizer: soap
  schedule: linear
  loss: auto
  batch: 32
  batch_of: points
  together: true
  tolerance: 5.0e-05
  resample: 0
evaluate:
  particles: 16
  times: []
  risk: 0.1
  confidence: 0.999
figures:
  plane:
  - 0
  - 1
  times: []
  show: []
paper:
  depth: 6
  width: 50
  M: 100
  windows: 1
  N: 5000
  lr: 5.0e-05
  iterations: 10000
  chosen: null
hamiltonian:
  f: '[speed*(cos(x[2]) - 1), speed*sin(x[2]), 0]'
  B: '[x[1], -x[0], -1]'
  limits:
  - -3
  - 3
  D:
  - 0
  - 0
  - 1
  disturbance:
  - -3
  - 3
  target: norm(x[:2]) - 0.25
  goal: avoid
  parameters:
    speed: 0.75
g:
  formula: 0
rho0: {}
region:
  kind: uniform
  low:
  - -1
  - -1
  - -pi
  high:
  - 1
  - 1
  - pi
recipe: fast
