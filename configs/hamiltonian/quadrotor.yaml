# Position, attitude as a unit quaternion, velocity and body rates; a thrust and three torques.
# The model is that of Feng, Qiu and Bansal, with a ball for the body.
f: >-
  [x[7], x[8], x[9],
  -dot(vector, rates)/2, spin[0], spin[1], spin[2],
  0, 0, -9.8,
  -5/9*x[11]*x[12], 5/9*x[10]*x[12], 0]
B: >-
  [none, none, none, none, none, none, none,
  [2*(x[3]*x[5] + x[4]*x[6]), 0, 0, 0],
  [2*(x[5]*x[6] - x[3]*x[4]), 0, 0, 0],
  [1 - 2*x[4]**2 - 2*x[5]**2, 0, 0, 0],
  [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
limits: [[-20, -8, -8, -4], [20, 8, 8, 4]]
target: norm(x[:2]) - 0.67
goal: avoid
parameters:
  vector: x[4:7]
  rates: x[10:13]
  spin: (x[3]*rates + cross(vector, rates))/2
  none: [0, 0, 0, 0]
