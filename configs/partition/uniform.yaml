# Equal windows, to the nearest node.
kind: uniform
