kind: uniform
low: 0.5
high: 10
