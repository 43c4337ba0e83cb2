# A two-link arm under gravity, which is to hold a load at the angles (r1, r2).
controls: [tau1, tau2]
dynamics: "[w1, w2, (b*F1 - M12*F2)/det, (M11*F2 - M12*F1)/det]"
cost: >-
  10*((q1 - r1)**2 + (q2 - r2)**2) + 0.1*(w1**2 + w2**2)
  + 0.01*((tau1 - G1*cos(r1) - G2*cos(r1 + r2))**2 + (tau2 - G2*cos(r1 + r2))**2)
limits: [[-25, -10], [25, 10]]
sample_time: 0.02
parameters:
  r1: {kind: uniform, low: -1, high: 1}
  r2: {kind: uniform, low: 0, high: 2}
  load: {kind: uniform, low: 0, high: 0.8}
  b: (1/3 + load)/4
  h: (1/2 + load)/4
  M11: (4/3 + load)/4 + b + 2*h*cos(q2)
  M12: b + h*cos(q2)
  det: M11*b - M12**2
  G1: 4.905*(3/2 + load)
  G2: 4.905*(1/2 + load)
  F1: tau1 + h*sin(q2)*(2*w1*w2 + w2**2) - 0.1*w1 - G1*cos(q1) - G2*cos(q1 + q2)
  F2: tau2 - h*sin(q2)*w1**2 - 0.1*w2 - G2*cos(q1 + q2)
