# Needs cvxpy: pip install 'wesn[sdp]'. With one lag, sdp_diagonal is the same as sdp.
title: Sensor searches with the semidefinite one, on a smaller grid
study:
  class_path: wesn.experiments.studies.SelectionBenchmark
  init_args:
    side: 4
    n_lags: 1
    n_filters: 1
    n_problems: 42
    methods: [auto, sdp, forward, backward, backward_lw, stecs, random]
