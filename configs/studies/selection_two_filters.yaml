title: Sensor searches against the optimum, for two filters
study:
  class_path: wesn.experiments.studies.SelectionBenchmark
  init_args:
    side: 5
    n_lags: 2
    n_filters: 2
    n_problems: 33
