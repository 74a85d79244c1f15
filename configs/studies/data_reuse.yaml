# --data.path is a folder of PhysioNet's motor recordings.
title: Accuracy and cost of CSP against its turns per window
study:
  class_path: wesn.experiments.studies.CspNetworks
  init_args:
    vary: n_iterations
    values: [1, 2, 5, 10]
    n_nodes: 6
    n_channels: 3
    filters: [damped, stale]
    reuses: [efficient, naive]
