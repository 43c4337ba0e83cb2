# Later entries win, and the command line wins over all. null means automatic.
defaults:
  - _self_
  - hamiltonian: harmonic
  - g: quadratic
  - rho0: gaussian
  - region: none
  - integrator: auto
  - network: auto
  - partition: auto
  - recipe: fast
  - example: harmonic30d
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

name: null
description: ""
dim: null
T: null
parameters: {}
discount: 0
periodic: null
states: null
noise: 0

N: null
M: null
seed: 0
device: auto
threads: null
dtype: float32
method: null
solution: null
tolerance: null
sampling: sobol

integrator:
  substeps: null
  tolerance: 2.0e-5
  omega: 10.0
network:
  scaling: true
  depth: null
  width: null
  activation: sin
  kappa: 0.5
  init: quiet
partition:
  windows: null
train:
  iterations: null
  effort: 1.0
  lr: 0.02
  optimizer: soap
  schedule: linear
  loss: auto
  batch: null
  batch_of: points
  together: true
  tolerance: 5.0e-5
  resample: 0

evaluate:
  particles: 1024
  times: []
  risk: 1.0e-3
  confidence: 0.999
figures:
  plane: [0, 1]
  times: []
  show: null

# What recipe=paper uses. `chosen` lists the values that the paper does not state.
paper:
  depth: 6
  width: 50
  M: 100
  windows: 1
  N: 5000
  lr: 5.0e-5
  iterations: 10000
  chosen: null

hydra:
  output_subdir: null
  job:
    name: hjdc
    chdir: false
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}-sweep
  callbacks:
    sweep:
      _target_: hjdc.cli.sweep.Planner
