# --data.path is a folder of recordings with annotated seizures.
title: False seizure alarms against channels and lags
study:
  class_path: wesn.experiments.studies.SeizureFilters
  init_args:
    n_channels: [1, 2, 4, 10, 18]
    n_lags: [1, 5, 25]
    n_runs: 2
    duration_s: 7200
    simulator:
      sfreq: 100
      seizures_per_hour: 6
      seizure_uv: 100
