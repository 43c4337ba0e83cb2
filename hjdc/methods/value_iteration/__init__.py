"""Fitted value iteration with rollouts (Bertsekas, 2020), for games, fronts and switching inputs.

Time is cut into windows. With ψₖ the fit at the start tₖ of one, the label at a point is

    u(x, t) = the cost of a rollout from x over t − tₖ, plus ψₖ where it ends,

within the bounds that a target or an obstacle sets. All sides act on ∇ψ and hold their inputs over
short steps, so a path may chatter along a singular arc, where no characteristic can be followed.
The adjoint gives the label for the gradient. A window costs two passes of about N rollouts, and up
to two further rounds of 2N and 4N if ψ still misses its labels.

A policy that only follows ψ would never correct a misplaced kink, or find a detour. So each side
also tries other inputs for a while. Further starts lie beside those whose label ψ missed, so that
what one start finds reaches its neighbours.

The network does not fit u itself. With l the target's function, ψ = φ⁻¹(β(t)·φ(l) + network),
held above a floor. β keeps the kinks of l sharp where u equals l. φ = k·asinh(u/k) moves no level
set, and resolves a target that is shallow beside the range of u. The floor is the least value of g,
where u has a plateau whose edge a fit would round off.
"""
