# @package _global_
# A wider network, more particles and sixteen times the training.
recipe: precise
integrator:
  tolerance: 1.0e-5
train:
  effort: 16.0
  tolerance: 5.0e-6
