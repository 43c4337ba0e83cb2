kind: uniform
low: -4.5
high: 4.5
