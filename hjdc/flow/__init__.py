"""Particles: integrators, trajectories with their action, caustics and shooting."""
