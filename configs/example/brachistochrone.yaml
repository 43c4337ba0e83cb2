# @package _global_
defaults:
  - override /hamiltonian: brachistochrone
  - override /g: zero
  - override /rho0: none
  - override /region: brachistochrone
name: brachistochrone
description: The quickest slide to a point
dim: 3
T: 5
states: [x, y, v]
