# After Andersen and Broadie. The holder may stop on dates a third of a year apart.
dynamics: -0.05*x
sample_time: 1/3
free_time: true
