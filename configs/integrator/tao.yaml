kind: tao
