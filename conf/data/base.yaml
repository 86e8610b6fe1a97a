# Keys that every source has. Most values may also be a list, from which each trial picks one
# entry, or a range such as 0..30 (uniform) or log:0.01..0.3 (log-uniform).
rx: 4
tx: 64
blocks: 100
pilots: 32  # null is one per transmit antenna
snr_db: 15
fixed_pilots: false
condition: null  # ratio of the pilots' largest and smallest singular value; null is plain QPSK
pattern: full  # or switching or sweep; with subcarriers also comb2, comb4, comb8 or hopping
comb: 1  # sounds every so many subcarriers, under any pattern
comb_offset: 0  # the first of them
cyclic_shifts: false  # all transmit antennas share one symbol, as in an SRS; it replaces pilots
users: 1  # each has its own 3GPP channel with tx antennas; snr_db is that of one at 0 dB
user_power_db: 0  # a list gives each user's in turn, and each user draws from a range
lost: 0  # share of the blocks that go missing
subcarriers: null  # how many; null has no subcarrier axis
rx_array: null  # [polarisations, columns, rows]; it replaces rx, and is wideband's hint
tx_array: null
shuffled: false  # permutes and turns the larger array's antennas, and withholds the hints
phase_jitter_deg: 0  # each block's own offsets, up to this much either way; 180 is any phase
gain_jitter_db: 0
timing_jitter: 0  # seconds
quarter_turns: false  # each receive chain turns by a multiple of 90 degrees in every block
calibration_db: 0  # standard deviations of each antenna's fixed error
calibration_deg: 0
sir_db: null  # adds an interferer that the noise variance leaves out
directional: false  # it comes from one direction, and is not white
interferers: 1  # that share its power, each from its own direction
interference_from: 0  # its first block
adc_bits: null  # 1 to 4: a uniform ADC on each real part, with the best step for the trial's power
train:  # replaces the keys above in the training split
  blocks: 50
  pilots: [12, 16, 24, 32, 32, 48]
  snr_db: 0..30
