# The control is the angle of the wire from straight down.
controls: [angle]
dynamics: [v*sin(angle), -v*cos(angle), 9.80665*cos(angle)]
cost: 1
terminal_constraint: [x == 10, y == 5]
free_time: true
