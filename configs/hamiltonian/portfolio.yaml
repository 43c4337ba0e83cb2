# After Kim and Omberg. x[0] is wealth, the rest are risk premia, and c holds the exposures to them.
controls: 5
dynamics: wealth*x[0]*(0.03 + dot(c, x[1:])) + (1 - wealth)*0.5*(0.2 - x)
