# --data.path is a folder of PhysioNet's motor recordings.
title: Blink removal by CCA against its time lag
study:
  class_path: wesn.experiments.studies.BlinkLag
  init_args:
    lags: [1, 2, 3, 5, 8, 16]
