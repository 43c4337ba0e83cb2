controls: [thrust]
dynamics: [v, thrust - 1.5]
cost: thrust
limits: [0, 3]
constraint: h >= 0
terminal_constraint: [h == 0, v == 0]
free_time: true
