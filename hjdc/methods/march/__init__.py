"""The semi-Lagrangian method (Falcone and Ferretti, 2013), with a network in place of the grid.

Time is cut into windows. With ψₖ the fit at the start tₖ of one, the label at a point is

    u(x, t) = min over paths y that end at x of [ψₖ(y(tₖ)) + ∫ L ds],

where L is the Lagrangian. For the mean solution, the characteristic that ends near x takes the
minimum's place. A label costs a few paths through one window, or some tens for the minimum.

Paths enter the region from outside, so the earlier windows must be right there too. A rough first
march shows where they come from, and some training points are put there. If many paths are lost
within a window, the march starts anew with shorter ones.
"""
