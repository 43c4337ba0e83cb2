kind: mixture
components:
  - kind: gaussian
    mean: pi/2*(unit(9) + unit(19))
  - kind: gaussian
    mean: -pi/2*(unit(9) + unit(19))
