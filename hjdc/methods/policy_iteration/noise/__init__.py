"""Policy iteration with noise: sample paths, their labels, and the Monte Carlo reference."""
