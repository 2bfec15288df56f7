# A stream whose clusters come and go: in TensorBoard, n_components settles at 2, 3, 5, 4 and 2 in turn.
data: example:drift
half_life: 3000
trainer:
  log_every_n_steps: 5
