# The action of a guessed path, which a few chord steps correct. Nothing is trained.
quadratic: true
kinks: null
local: null
action: true
