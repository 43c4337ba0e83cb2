"""Optimal paths by direct collocation, on CasADi and IPOPT. It works in NumPy, on the CPU.

States and controls at the three Radau points of each interval of a mesh are the unknowns of one
nonlinear program (Biegler, Nonlinear Programming, 2010, chapter 10). Its multipliers give ∇u.
"""
