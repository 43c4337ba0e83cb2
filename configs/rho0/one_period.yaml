# The diagonal runs from -pi to pi.
kind: uniform
low: -pi/sqrt(d)
high: pi/sqrt(d)
