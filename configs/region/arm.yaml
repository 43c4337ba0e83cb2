kind: uniform
low: [-1, 0, -1, -1]
high: [1, 2, 1, 1]
