# The state is the radius, and the radial and the tangential speed. The craft grows lighter.
controls: [angle]
dynamics: [v, w**2/r - 1/r**2 + a*sin(angle), -v*w/r + a*cos(angle)]
terminal_constraint: [v == 0, w == 1/sqrt(r)]
parameters:
  a: 0.1405/(1 - 0.0749*time)
