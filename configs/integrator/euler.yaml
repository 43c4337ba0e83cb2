kind: euler
