# --data.path is a folder of PhysioNet's motor recordings.
title: Accuracy and cost of CSP against the number of nodes
study:
  class_path: wesn.experiments.studies.CspNetworks
  init_args:
    vary: n_nodes
    values: [2, 4, 6, 8, 12]
    n_channels: 3
