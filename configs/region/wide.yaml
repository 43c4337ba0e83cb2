kind: uniform
low: -2.5
high: 2.5
