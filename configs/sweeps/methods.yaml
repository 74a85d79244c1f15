# Learned and classical methods on one front, with intervals over three seeds.
program: train.py
name: methods
method: grid
metric: {name: val/accuracy, goal: maximize}
parameters:
  config: {values: [csp, full_cap, static, dynamic, fusion]}
  seed: {values: [0, 1, 2]}
