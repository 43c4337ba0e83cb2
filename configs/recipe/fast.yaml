# @package _global_
# The defaults of config.yaml are this recipe.
recipe: fast
