"""A law, the step of Bellman's equation under it, and its sample paths."""
