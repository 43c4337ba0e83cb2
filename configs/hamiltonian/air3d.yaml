# A pursuer as the evader sees it: its position, and the difference of their headings.
f: "[speed*(cos(x[2]) - 1), speed*sin(x[2]), 0]"
B: "[x[1], -x[0], -1]"
limits: [-3, 3]
D: [0, 0, 1]
disturbance: [-3, 3]
target: norm(x[:2]) - 0.25
goal: avoid
parameters: {speed: 0.75}
