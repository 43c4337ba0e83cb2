# Wealth earns 5%, and the amount that is held in a risky asset earns 15% more.
controls: [risky]
dynamics: 0.05*x + 0.15*risky
