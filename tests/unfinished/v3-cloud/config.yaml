name: chain10d
description: A ring of coupled pendula, with no shortcut for the network
dim: 2
T: 0.6
parameters: {}
discount: 0
periodic: null
N: 200
M: 4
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
  kind: verlet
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
  windows: null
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
  formula: 0.5*sum(p**2) + sum(1 - cos(x)) + 0.25*sum((x - roll(x, 1))**2)
g:
  formula: 0.25*sum(x**2)
rho0:
  kind: gaussian
  mean: 0
  std: null
  cov: null
region: {}
recipe: fast
