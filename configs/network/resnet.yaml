# The paper's network alone.
quadratic: false
