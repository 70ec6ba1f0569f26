# For `afbm sense`: four waveforms at equal bandwidth, time and energy, with and without an amplifier.
# Each fills the band for 1,280 samples. Those of OFDM include its prefixes.
link: {channel: {type: scene}}
links:
  - {name: AFBM, waveform: {prototype: hermite}}
  - {name: AFDM, waveform: {type: afdm, size: 1280}}
  - {name: OTFS, waveform: {type: otfs, delay_bins: 64, doppler_bins: 20}}
  - {name: OFDM, waveform: {type: ofdm, subcarriers: 64, symbols: 16, prefix_length: 16}}
over:
  link.amplifier.back_off_db: [null, 3]
sensing:
  methods: [search]
  reference_symbols: 512
  snr_db: [-15, -10, 0, 10, 20, 30, 40]
