kind: uniform
low: -1.5
high: 1.5
