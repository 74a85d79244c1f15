# The gate's rate against accuracy. The trials share their selection and their decoder.
program: train.py
name: rates
method: grid
metric: {name: val/accuracy, goal: maximize}
parameters:
  budget.rate: {values: [0.1, 0.25, 0.5, 0.75, 0.9]}
