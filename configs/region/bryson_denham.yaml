kind: uniform
low: [-0.05, 0.8]
high: [0.05, 1.2]
