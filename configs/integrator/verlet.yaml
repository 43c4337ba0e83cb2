kind: verlet
