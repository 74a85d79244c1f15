# The Gumbel selector, filter-bank CSP and LDA, trained together through the eigendecomposition.
model:
  selector: wesn.models.GumbelSelector
  gate: null
  dsf: null
  decoder: wesn.models.CSPNet
method:
  class_path: wesn.experiments.methods.Learned
  init_args:
    augmentation:
      background: 0  # it would blur the class covariances
