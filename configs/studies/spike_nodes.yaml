# --data.path is a folder of high-density recordings with annotated spikes.
title: Spike detection against the length and number of mini-nodes
study:
  class_path: wesn.experiments.studies.SpikeNodes
  init_args:
    distances_cm: [2, 3.5, 5, 8]
    n_nodes: [1, 2, 4, 7, 10]
    duration_s: 600
    simulator:
      montage: GSN-HydroCel-257
      sfreq: 100
      seizures_per_hour: 0
      spikes_per_hour: 360
      spike_uv: 55  # spikes then have about 1.5 times the RMS of the background, as in Dan (2022)
