"""Past a caustic: all characteristics that reach a point, and the mean of their momenta."""
