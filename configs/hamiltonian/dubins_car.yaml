# Position and heading of a car of unit speed, which steers within a radius of 0.5.
f: "[cos(x[2]), sin(x[2]), 0]"
B: [0, 0, 1]
limits: [-2, 2]
target: norm(x[:2] - [1, 0]) - 0.4
obstacle: norm(x[:2] - [-0.2, 0]) - 0.5
goal: reach
