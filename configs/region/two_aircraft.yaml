kind: uniform
low: [-1, -1, -pi, -1, -1, -pi]
high: [1, 1, pi, 1, 1, pi]
