kind: uniform
low: [5, -5]
high: [15, 0]
