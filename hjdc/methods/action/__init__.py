"""ψ as the action of a guessed path, for a smooth H before any caustic. Nothing is trained.

S = g(x(0)) + ∫ p·ẋ − H ds is stationary at the characteristic that ends at x. That path is taken
to be a polynomial through Lobatto nodes. Its first guess is that of the linearised flow, and each
chord step, z ← z − M⁻¹·defect(z), corrects it. M is the same for all points, and is inverted by a
Riccati sweep. ψ is S after a fixed number of steps, and ∇ψ the momentum at the end.

With K nodes, a step costs K gradients of H and 5K products of a vector with a d×d matrix.
"""
