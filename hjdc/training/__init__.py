"""Losses, optimisers, the loop, and `solve`."""
