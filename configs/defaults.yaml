# What every new run starts from, before its recipes. A stored config.yaml does not get these: an option
# that it lacks has its class's own default, which keeps the meaning that the config had when it was written.
model:
  decoder:
    class_path: wesn.models.EnsembleNet
    init_args:
      covariances: true
  scorer: wesn.models.CensoringScorer
method:
  class_path: wesn.training.methods.Learned
  init_args:
    balance_classes: true
    share_electrodes: false
    start: evidence
    epochs:
      select: 25
