title: Sensor searches against the optimum, for one filter
study:
  class_path: wesn.experiments.studies.SelectionBenchmark
  init_args:
    side: 5
    n_lags: 3
    n_filters: 1
    n_problems: 33
