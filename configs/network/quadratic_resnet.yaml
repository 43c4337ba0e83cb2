# A quadratic fitted to the cloud's moments, and the paper's network for the rest.
quadratic: true
kinks: null
local: false
action: false
