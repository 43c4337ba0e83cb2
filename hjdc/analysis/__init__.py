"""What a problem is like: its form, caustics, corners, couplings, stiffness and state of rest."""
