# A quadratic, and for the rest a local network if the problem has such a structure.
quadratic: true
kinks: null
local: null
