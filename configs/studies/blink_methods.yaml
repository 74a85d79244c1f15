# --data.path is a folder of PhysioNet's motor recordings.
title: Blink removal by five methods
study:
  class_path: wesn.experiments.studies.BlinkMethods
  init_args:
    methods: [dcca, cca, danse, mwf, ica]
    n_components: [1, 6]
