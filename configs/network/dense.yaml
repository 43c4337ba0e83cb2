# Another name for quadratic_resnet.
quadratic: true
kinks: null
local: false
action: false
