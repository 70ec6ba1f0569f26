# Makes checkpoints/general-16qam-neural.safetensors.
link: {modulation: 16qam}
links:
  - {waveform: {prototype: hermite}}
  - name: many-paths
    waveform: {prototype: hermite}
    channel: {paths: [4, 10], max_doppler: [0, 4]}
  - {name: tdl-c, waveform: {prototype: hermite}, channel: {profile: tdl-c}}
  - name: hermite-time
    waveform: {prototype: hermite}
    channel: {paths: [2, 8], max_doppler: [0, 4]}
    domain: time
  - name: afdm-time  # Its columns have no peaks, so nearly all edges are weak.
    waveform: {type: afdm, size: 192}
    channel: {paths: [2, 8], max_delay: 10}
    domain: time
detector:
  type: neural_gabp
  layers: 20
  strong_edges: 4
training:
  steps: 3000
  batch_size: 16
  frames_per_turn: 16
  snr_db: [16, 42]
  snr_weight: 0
  loss_exponent: 0.5
  importance_sampling: false
  other_links: mixed-in
  other_snr_db: [14, 60]
  other_frames: 1
  other_weight: 0.05
  learning_rate: 0.005
  learning_rate_half_life: 650
  validate_every: 500
  validation_frames: 32
  validation_snr_db: 24
  show_untrained: false
evaluation:
  snr_db: [18, 24, 30]
  importance_sampling: auto
  baselines: [lmmse]
  frames: 128
