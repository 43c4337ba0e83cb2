kind: rk4
