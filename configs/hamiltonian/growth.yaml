# The cost is the utility of consumption, negated.
controls: [consumption]
dynamics: [capital**alpha - delta*capital - consumption]
cost: -consumption**(1 - sigma)/(1 - sigma)
limits: [0, inf]
parameters: {alpha: 0.3, sigma: 0.3, delta: 0.05}
