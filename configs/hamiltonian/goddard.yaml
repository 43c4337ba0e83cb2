controls: [thrust]
dynamics: [v, (thrust - drag)/m - 1/h**2, -2*thrust]
limits: [0, 3.5]
constraint: m >= 0.6
free_time: true
parameters:
  drag: 310*v**2*exp(-500*(h - 1))
