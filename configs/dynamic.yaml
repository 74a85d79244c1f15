# Static selection, then a gate that holds each node to budget.rate, and DSF at the fusion centre.
model:
  selector: wesn.models.GumbelSelector
  gate: wesn.models.Gate
  dsf: wesn.models.DSF
