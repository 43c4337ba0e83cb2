"""Rollouts in which inputs are held, the sides' best responses, and the references."""
