kind: uniform
low: 0
high: 1
