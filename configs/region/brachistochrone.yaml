kind: uniform
low: [-2, 8, 0]
high: [2, 12, 3]
