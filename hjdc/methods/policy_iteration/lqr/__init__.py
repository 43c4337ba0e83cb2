"""The first policy: the Riccati solution of the problem, linearised where its paths go."""
