# The paper's network alone.
quadratic: false
kinks: 0
local: false
action: false
