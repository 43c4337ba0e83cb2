"""Integrators: of characteristics, of stiff closed loops and of the Riccati equation."""
