kind: product
factors:
  - {kind: gaussian, dim: 2, std: 0.2}
  - {kind: uniform, low: -pi/20, high: pi/20}
  - {kind: gaussian, std: 0.2}
