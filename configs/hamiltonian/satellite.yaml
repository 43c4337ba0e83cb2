# Attitude control with three momentum wheels (Kang and Wilcox), with the constants of
# Nakamura-Zimmerer, Gong and Kang. The state is three Euler angles and the angular velocity w.
f: >-
  [w0 + tan(theta)*yaw, cos(phi)*w1 - sin(phi)*w2, yaw/cos(theta),
  (h1*w2 - h2*w1)/J[0], (h2*w0 - h0*w2)/J[1], (h0*w1 - h1*w0)/J[2]]
B: "[[0, 0, 0], [0, 0, 0], [0, 0, 0], wheels[0]/J[0], wheels[1]/J[1], wheels[2]/J[2]]"
q: sum([0.5, 0.5, 0.5, 5, 5, 5]*x**2)
R: 0.5
parameters:
  J: [2, 3, 4]
  h: [1, 1, 1]
  wheels: [[1, 1/20, 1/10], [1/15, 1, 1/10], [1/10, 1/15, 1]]
  phi: x[0]
  theta: x[1]
  psi: x[2]
  w0: x[3]
  w1: x[4]
  w2: x[5]
  yaw: sin(phi)*w1 + cos(phi)*w2
  # h in the body's frame, (h0, h1, h2), after turning about z, then y, then x.
  a0: cos(psi)*h[0] + sin(psi)*h[1]
  a1: cos(psi)*h[1] - sin(psi)*h[0]
  b2: sin(theta)*a0 + cos(theta)*h[2]
  h0: cos(theta)*a0 - sin(theta)*h[2]
  h1: cos(phi)*a1 + sin(phi)*b2
  h2: cos(phi)*b2 - sin(phi)*a1
