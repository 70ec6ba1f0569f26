# Makes checkpoints/hermite-qpsk-coded.safetensors.
link:
  waveform: {prototype: hermite}
  pilot_share: 0.08
  domain: time
  code_rate: 0.5
  decoder_iterations: 80
detector:
  type: joint
  rounds: 6
  detector: ep
  layers: [1, 1, 1, 1, 1, 2]
  detector_options: {steps: 4}
  feedback: [0, 4, 4, 6, 6]
training:
  # From scratch, the noisy gradients through the decoder cost all that feedback gains.
  start_from: hermite-qpsk-coded-no-feedback
  steps: 120
  batch_size: 8
  snr_db: [1, 10]
  snr_weight: 0
  importance_sampling: false
  learning_rate: 0.008
  learning_rate_half_life: 60
  # With less, the last taps are bent so that the decoder's LLRs leak into the receiver's.
  channel_weight: 0.2
  gradient_clip: 0.1
  validate_every: 60
  validation_snr_db: 5
  loss_exponent: 1
  validation_frames: 128
  show_untrained: false
evaluation:
  snr_db: [6, 8, 10]
  importance_sampling: true
  baselines: [true_channel]
  frames: 512
