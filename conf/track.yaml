defaults:
  - common
  - presets
  - _self_

input: ???
output: ???
plot: null  # a .png or .pdf file, for a picture of the first trial
ahead: 0  # entry t of the output is then the forecast of block t + ahead
smooth: false  # true estimates each block from the whole recording
segments: auto  # overlapping pieces of a long recording, tracked side by side; 1 leaves it unbroken
method: null  # wideband for a Wi-Fi card's log, and else unfolded
checkpoint: null
compile: false
options: {}  # of the method, as in options.alpha=0.95
noise_var: null  # replaces the file's; with neither, a learning method estimates it
# Your names for the arrays.
keys: {Y: null, P: null, H: null, noise_var: null, missing: null, subcarriers: null, times: null}
# A list such as [rx,pilot,time], or sionna, sionna_ofdm, sionna_rt, sionna_rt_ofdm, quadriga,
# matlab or matlab_ofdm.
axes: null
estimates: false  # true: the file's array is a noisy channel estimate, to be cleaned as it is
skip_nan: false  # true treats the blocks that hold NaN as missing
capture:  # for a Wi-Fi card's log
  sender: null  # a MAC address; null takes the commonest
  mode: null  # such as HT20-2tx; the same
  packets: null  # a range of that sender's and mode's, such as 1000:2000, counting from 0
  chip: null  # for nexmon, if the file does not tell: 4339, 43455c0, 4358 or 4366c0
sounding:  # for a file of channels alone
  pilots: auto  # 32; with subcarriers, one per transmit antenna, which null also gives
  snr_db: 15
  fixed_pilots: false
  pattern: full  # or comb2, comb4, comb8, hopping, switching, sweep
  seed: 0
score_from: 0  # the first block that counts in the TNRMSE

hydra:
  sweep:
    dir: outputs/track
  help:
    template: |
      unfolded-bdd-track: estimate the channel in a .npz, .npy, .pt, .mat or HDF5 file, or clean
      the log of a Wi-Fi card: Intel 5300, Atheros, nexmon, ESP32, PicoScenes or FeitCSI.

      The file holds Y [trial, time, rx, pilot] and P [trial, time, tx, pilot], and optionally
      noise_var, missing, times and the true H. A subcarrier axis may follow time, with its
      frequencies in an array named subcarriers. H alone is sounded with simulated pilots.
      The output (.npz, .mat or .h5) holds H_hat, error_variance and the parameters per block.

      Examples:
        unfolded-bdd-track input=pilots.npz output=estimate.npz
        unfolded-bdd-track input=walk.dat output=clean.npz plot=walk.png smooth=true
        unfolded-bdd-track input=srs.npz output=forecast.npz method=wideband ahead=2 plot=srs.png
        unfolded-bdd-track input=drive.mat output=estimate.mat method=adaptive keys.Y=log/received
        unfolded-bdd-track input=coeff.mat output=estimate.h5 axes=quadriga sounding.snr_db=10
        unfolded-bdd-track input=pilots.npz output=estimate.npz method=bdd_vamp options.alpha=0.95
        unfolded-bdd-track input=csi.npz output=clean.npz method=wideband estimates=true
        unfolded-bdd-track input=srs.npz output=estimate.npz method=wideband options.rx_array=[2,8,4]

      Methods: wideband, compact, site, adaptive, unfolded, bdd_vamp_em, bdd_vamp, em_vamp, vamp,
      amp_si, sbl, kf_ml, genie_kalman. Override any setting below as key=value, or with
      config=FILE.yaml.

      $CONFIG
