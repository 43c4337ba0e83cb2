"""u at given points: by shooting, by rollouts or by optimising a path. And certificates."""
