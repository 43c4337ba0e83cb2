# A reaction and Burgers' flow with viscosity, on the d interior Chebyshev points of [-1, 1], with
# the constants of Nakamura-Zimmerer, Gong and Kang. The control acts on (-0.5, -0.2).
f: x*(D1 @ x) + 0.2*D2 @ x + 1.5*x*exp(-0.1*x)
B: max(sign(min(xi[1:-1] + 0.5, -0.2 - xi[1:-1]) - 1e-12), 0)
q: 0.5*sum(w*x**2)
R: 0.1
parameters:
  j: arange(d + 2)
  xi: cos(pi*j/(d + 1))
  ones: 1 + 0*j
  signs: cos(pi*j)*(2 - sign(j*(d + 1 - j)))
  slopes: outer(signs, 1/signs)/(outer(xi, ones) - outer(ones, xi) + diag(ones))
  D: slopes - diag(slopes @ ones)
  D1: D[1:-1, 1:-1]
  D2: (D @ D)[1:-1, 1:-1]
  # The weights of Clenshaw and Curtis.
  k: arange(d) + 1
  w: 2/(d + 1)*(1 - cos(2*pi*outer(k, k)/(d + 1)) @ ((1 + sign(d + 1 - 2*k))/(4*k**2 - 1)))
