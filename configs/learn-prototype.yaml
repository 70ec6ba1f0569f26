# Learns the prototype filter together with the detector, from Hermite with a Tukey(0.2) taper.
link:
  waveform: {prototype: hermite, taper: 0.2, chirp_size: 192}
  domain: time
# Unfolded EP passes gradients to the filter without a dense recursion.
detector: {type: unfolded_ep, layers: 3, steps: 4}
training:
  steps: 150
  batch_size: 4
  snr_db: [10, 16]
  learning_rate: 0.02
  learn_prototype: true
  prototype_learning_rate: 0.01
  emission_beyond_bins: 112
  emission_weight: 0.0002
  papr_weight: 0.004
  snr_weight: 1
  loss_exponent: 1
  learning_rate_half_life: 80
  validate_every: 50
  validation_frames: 128
  show_untrained: false
evaluation:
  snr_db: [10, 14, 18]
  importance_sampling: auto
  baselines: [lmmse, mf_bound]
  frames: 512
