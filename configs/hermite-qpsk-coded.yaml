# Makes checkpoints/hermite-qpsk-coded-0.3.0.safetensors.
link:
  waveform: {prototype: hermite}
  pilot_share: 0.08
  domain: time
  code_rate: 0.5
  decoder_iterations: 80
detector:
  type: joint
  rounds: 8
  layers: [1, 1, 2, 2, 2, 2, 3, 8]
  detector_options: {steps: [5, 5, 5, 5, 5, 6, 6, 10]}
  feedback: [0, 0, 4, 4, 4, 4, 4]
training:
  # From scratch, the noisy gradients through the decoder cost all that feedback gains.
  start_from: hermite-qpsk-coded-no-feedback
  steps: 40
  snr_db: [1, 10]
  learning_rate: 0.008
  learning_rate_half_life: 20
  # With less, the last taps are bent so that the decoder's LLRs leak into the receiver's.
  channel_weight: 0.2
  gradient_clip: 0.1
  validate_every: 40
  validation_snr_db: 5
  loss_exponent: 1
  validation_frames: 32
  show_untrained: false
evaluation:
  snr_db: [8]
  baselines: [true_channel]
  frames: 32
