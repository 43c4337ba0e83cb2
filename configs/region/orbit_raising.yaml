kind: uniform
low: [0.95, -0.05, 0.95]
high: [1.05, 0.05, 1.05]
