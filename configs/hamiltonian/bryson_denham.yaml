controls: [a]
dynamics: [v, a]
cost: a**2/2
constraint: x <= 1/9
terminal_constraint: [x == 0, v == -1]
