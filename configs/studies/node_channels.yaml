# --data.path is a folder of PhysioNet's motor recordings.
title: Accuracy and cost of CSP against channels per node
study:
  class_path: wesn.experiments.studies.CspNetworks
  init_args:
    vary: n_channels
    values: [1, 2, 3, 5, 8]
    n_nodes: 6
