title: Energy and delay of CSP against the radio and the processor
study:
  class_path: wesn.experiments.studies.HardwareScaling
  init_args:
    factors: [0.01, 0.1, 1, 10, 100]
    channels: [3, 4, 4, 3, 3, 3]
    n_samples: 2000
    sfreq: 1000
