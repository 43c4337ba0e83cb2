# A gain is a negative cost.
formula: -max(max(x) - 100, 0)
