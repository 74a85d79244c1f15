# Gumbel-Softmax selection of budget.nodes nodes, which send every window.
model:
  selector: wesn.models.GumbelSelector
  gate: null
  dsf: null
