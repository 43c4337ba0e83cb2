controls: [a]
dynamics: [v, a]
cost: 1
limits: [-1, 1]
terminal_constraint: [x == 0, v == 0]
free_time: true
