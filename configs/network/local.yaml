# A sparse quadratic, and a sum of terms on the neighbourhoods of the coordinates.
quadratic: true
kinks: null
local: true
action: false
