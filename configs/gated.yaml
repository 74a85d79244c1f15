# Adds the gate and DSF to the recipe before it: --config fusion --config gated.
model:
  gate: wesn.models.Gate
  dsf: wesn.models.DSF
