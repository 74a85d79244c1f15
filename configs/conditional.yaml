# Static selection of nodes that do not overlap and form a star with links of at most 10 cm.
model:
  selector:
    class_path: wesn.models.ConditionalSelector
    init_args:
      tree: star
      max_link_m: 0.1
  gate: null
  dsf: null
