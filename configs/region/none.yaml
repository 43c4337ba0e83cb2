# For a problem with a rho0.
{}
