# Edges shortly before the first caustic and at it; equal windows in between.
kind: auto
