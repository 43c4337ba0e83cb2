kind: uniform
low: [-pi, -2]
high: [pi, 2]
