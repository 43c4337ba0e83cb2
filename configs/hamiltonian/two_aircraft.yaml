# The evader's position and heading, and then the pursuer's.
f: "speed*[cos(x[2]), sin(x[2]), 0, cos(x[5]), sin(x[5]), 0]"
B: unit(2)
limits: [-3, 3]
D: unit(5)
disturbance: [-3, 3]
target: norm(x[:2] - x[3:5]) - 0.25
goal: avoid
parameters: {speed: 0.75}
