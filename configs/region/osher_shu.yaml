kind: uniform
low: -d
high: d
