"""Policy iteration with noise, by the one-step Bellman operator.

A step from x under the law costs ℓ, and leads to a random y. With δ = ℓ + E ψ(y) − ψ(x), the law's
expected cost is

    v(x) = ψ(x) + E Σ δ, along sample paths.

One path labels v at each of its nodes, and its adjoint labels ∇v. Their noise shrinks with the
error of ψ. ψ is fitted to their mean, and the law to the control that makes δ least. This is
Newton's method on Bellman's equation. Where a path may stop, the network is the cost of going on,
and ψ the lesser of that and g.

The network also sees g, the running cost and the target's function: where u is a simple function of
those, little is left to learn, and the coordinates themselves are played down. Some starts lie
where paths rarely go. If u spans decades, the network fits a compressed u, and paths are drawn
towards its large values and weighted back. With little noise or a far well, the first labels come
from the search of the problem without noise.
"""
