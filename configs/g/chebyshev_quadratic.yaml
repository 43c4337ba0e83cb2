# Half the integral of x², by the weights of Clenshaw and Curtis.
formula: 0.5*sum(w*x**2)
parameters:
  k: arange(d) + 1
  w: 2/(d + 1)*(1 - cos(2*pi*outer(k, k)/(d + 1)) @ ((1 + sign(d + 1 - 2*k))/(4*k**2 - 1)))
