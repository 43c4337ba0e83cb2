kind: product
factors:
  - {kind: uniform, low: -3, high: 3, dim: 3}
  - {kind: sphere, dim: 4}
  - {kind: uniform, low: -5, high: 5, dim: 6}
