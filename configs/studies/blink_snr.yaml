# --data.path is a folder of PhysioNet's motor recordings.
title: Blink removal against the size of a known blink
study:
  class_path: wesn.experiments.studies.BlinkSnr
  init_args:
    gains_db: [-12, -6, 0, 6, 12]
    methods: [dcca, danse]
