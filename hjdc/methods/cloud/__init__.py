"""Density coupling, as in Cui, Liu and Zhou's paper: the method of characteristics as a regression.

Particles start from ρ₀ with p = ∇g, and move by ẋ = ∂H/∂p, ṗ = −∂H/∂x. Then

    ψ = argmin Σ |∇ψ(xᵢ(t), t) − pᵢ(t)|², over the particles i and the time nodes t.

One cloud serves every window, so the labels cost N·M steps of the integrator. Past a caustic, ∇ψ is
the density-weighted mean of the momenta, and `folding` fits that mean itself where it can be found.
"""
