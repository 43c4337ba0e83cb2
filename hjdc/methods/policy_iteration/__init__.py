"""Policy iteration (Howard, 1960), for stiff, discounted or infinite-horizon control problems.

Characteristics of a stiff system explode backwards, but its closed loop is stable forwards. So

    ψₖ₊₁(x, t) ≈ the cost of a rollout from x, under the control that is best for ∇ψₖ,

with one network for the whole horizon. ψ₀ is the LQR solution. The adjoint of the closed loop gives
the label for the gradient. Each of five or six passes costs N adaptive rollouts and their adjoints.
With noise the rollouts are sample paths, and ψₖ₊₁ is the mean of their costs.

A label is wrong only to second order in the error of ψₖ, which is why so few passes serve. At the
state of rest u and ∇u are known. ψ is corrected there, so that the loop holds it with no offset.
"""
