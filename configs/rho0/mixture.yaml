kind: mixture
components:
  - {kind: gaussian, mean: -2, std: 1}
  - {kind: gaussian, mean: 2, std: 1}
weights: null
