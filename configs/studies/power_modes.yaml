title: Power of four operating modes against network size
study:
  class_path: wesn.experiments.studies.OperatingModes
  init_args:
    n_nodes: [2, 4, 9, 16, 32, 64]
    n_channels: [1, 2, 4, 6, 12, 24, 48]
    alphas: [0.1, 0.01, 0.001]
