kind: uniform
low: [1, 0, 0.85]
high: [1.002, 0.03, 1]
