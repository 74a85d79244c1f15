# Pairs that each send only their share of the logits.
# Each of the budget.nodes pairs classifies its own window and sends one number per class.
# It is solved in seconds.
method:
  class_path: wesn.training.methods.Evidence
