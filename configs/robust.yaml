# Trains the recipe before it for a network that is worn: --config dynamic --config robust.
method:
  init_args:
    faults:
      noisy: 0.2
      dead: 0.05
      lost: 0.05
