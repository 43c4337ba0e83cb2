# @package _global_
# A larger network, more particles and six times the training.
recipe: precise
integrator:
  tolerance: 4.0e-6
train:
  effort: 6.0
  tolerance: 5.0e-6
