name: van_der_pol
description: A Van der Pol oscillator with a bounded control
dim: 2
T: 1
parameters: {}
discount: 0.5
periodic: null
N: 200
M: null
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
  f: '[x[1], mu*(1 - x[0]**2)*x[1] - x[0]]'
  B:
  - 0
  - 1
  q: 0.5*sum(x**2)
  R: 1
  limits:
  - -1
  - 1
  parameters:
    mu: 0.5
g:
  formula: 0.5*sum(x**2)
rho0: {}
region:
  kind: uniform
  low: -1
  high: 1
recipe: fast
