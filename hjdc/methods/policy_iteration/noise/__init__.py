"""Policy iteration with noise, by the one-step Bellman operator.

A step from x under the law costs ℓ, and leads to a random y. With δ = ℓ + E ψ(y) − ψ(x), the law's
expected cost is

    v(x) = ψ(x) + E Σ δ, along sample paths.

One path labels v at each of its nodes, and its adjoint labels ∇v. Their noise shrinks with the
error of ψ. ψ is fitted to their mean, and the law to the control that makes δ least. This is
Newton's method on Bellman's equation. Where a path may stop, the network is the cost of going on,
and ψ the lesser of that and g.
"""
