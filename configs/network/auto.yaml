# The action of a guessed path, where that does best. Or else a quadratic and a network, which is
# local if the problem has such a structure.
quadratic: true
kinks: null
local: null
action: null
