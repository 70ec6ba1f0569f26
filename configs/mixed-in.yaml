# Small links that the specialised detectors train on beside their own, as `training.other_links`.
links:
  - name: small-filtered
    waveform: {prototype: hermite, subcarriers: 32, fft_size: 64, chirp_size: 64, symbols: 6}
    channel: {paths: [2, 4], max_delay: 6}
  - name: small-affine
    waveform: {prototype: hermite, subcarriers: 32, fft_size: 64, chirp_size: 64, symbols: 2}
    channel: {max_delay: 4}
    domain: affine
  - {name: afdm, waveform: {type: afdm, size: 128}, channel: {paths: [2, 6], max_delay: 8}}
  - name: ofdm
    waveform: {type: ofdm, subcarriers: 32, symbols: 4, prefix_length: 8}
    channel: {max_delay: 8, max_doppler: [0, 1]}
  - {name: matrix-32x32, waveform: {type: matrix, rows: 32, columns: 32}}
  - {name: correlated-48x24, waveform: {type: matrix, rows: 48, columns: 24, correlation: 0.5}}
