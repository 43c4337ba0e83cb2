kind: step
low: -pi/sqrt(d)
high: pi/sqrt(d)
lower_mass: 1/11
