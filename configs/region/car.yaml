kind: uniform
low: [-2, -2, -pi]
high: [2, 2, pi]
