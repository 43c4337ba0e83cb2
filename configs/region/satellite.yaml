kind: uniform
low: [-pi/3, -pi/3, -pi/3, -pi/4, -pi/4, -pi/4]
high: [pi/3, pi/3, pi/3, pi/4, pi/4, pi/4]
