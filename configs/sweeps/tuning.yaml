# A Bayesian search over the training of a learned method.
program: train.py
name: tuning
method: bayes
run_cap: 20
metric: {name: val/loss, goal: minimize}
parameters:
  method.learning_rate: {distribution: log_uniform_values, min: 0.0005, max: 0.02}
  method.weight_decay: {distribution: log_uniform_values, min: 0.005, max: 0.5}
  model.decoder.dropout: {min: 0.1, max: 0.7}
