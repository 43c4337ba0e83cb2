"""Rollouts in adaptive steps, their improvement, and the reference that is made of them."""
