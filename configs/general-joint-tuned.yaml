# Makes the weights of general-joint, by going on from a run of the config of that name:
#   afbm train --config general-joint --out first
#   afbm train --config general-joint-tuned --from first --trainer.devices 2
# Few random links are rich, uncoded and at a high SNR, so this run's own link is all three.
link:
  waveform: {prototype: hermite}
  channel: {profile: tdl-c, fractional_delays: true, sinusoids: 20}
  pilot_share: 0.12
  domain: time
training:
  start_from: general-joint
  seed: 1
  steps: 320
  batch_size: 8
  snr_db: [11, 23]
  other_links: random
  other_frames: 2
  other_weight: 2.5
  channel_weight: 0.4
  learning_rate: 0.012
  learning_rate_half_life: 125
  gradient_clip: 0.06
  checkpoint_every: 20
  validate_every: 160
  validation_snr_db: 17
  validation_frames: 32
  show_untrained: false
evaluation:
  snr_db: [17]
  importance_sampling: false
  baselines: []
  frames: 16
