kind: gauss4
