kind: uniform
low: 90
high: 110
