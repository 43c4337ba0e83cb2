kind: uniform
low: -pi
high: pi
