kind: midpoint
