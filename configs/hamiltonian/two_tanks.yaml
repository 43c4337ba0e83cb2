# A pump fills two tanks through a valve, and both are to reach the level r. After the example of
# NeuroMANCER. A step is one of RK4, and costs the squared distance from r at its end.
controls: [pump, valve]
step: following
cost: sum((following - r)**2)
limits: [0, 1]
constraint: x <= 1
parameters:
  r: {kind: uniform, low: 0, high: 1}
  inflow: 0.08*pump*[1 - valve, valve]
  drains: [[-0.04, 0], [0.04, -0.04]]
  k1: inflow + drains @ sqrt(max(x, 0))
  k2: inflow + drains @ sqrt(max(x + k1/2, 0))
  k3: inflow + drains @ sqrt(max(x + k2/2, 0))
  k4: inflow + drains @ sqrt(max(x + k3, 0))
  following: x + (k1 + 2*k2 + 2*k3 + k4)/6
