format_version: 4
training:
  steps: 2
  batch_size: 4
  validation_frames: 4
  show_untrained: false
link:
  waveform:
    type: afdm
    size: 8
  channel:
    paths: 2
    max_delay: 1
    max_doppler: 0.5
  tx_antennas: 2
  rx_antennas: 2
evaluation:
  snr_db: [6]
  frames: 8
  batch_size: 8
  baselines: [lmmse]
  importance_sampling: false
detector:
  type: unfolded_ep
  layers: 1
over_flags: {}
over:
  link.channel.correlation: [medium]
