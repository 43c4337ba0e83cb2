"""Labels from direct collocation, for control problems that have no H in closed form.

An optimal path is a characteristic, and its multipliers are ∇u. So for each of N starts,

    u(x, t) = min ∫ L(x, c) dτ + g   subject to ẋ = F(x, c) and the constraints

is solved as a nonlinear program, and every node of its mesh labels u, ∇u and the control. ψ is
fitted to the first two, and a second network to the control. A path costs some milliseconds. Kang
and Wilcox (2017) label by boundary value problems in the same way.

Some paths start just beside others, where an inexact control would lead, and some far outside the
region, so that the law learns to come back.
"""
