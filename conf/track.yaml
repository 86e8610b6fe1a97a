defaults:
  - common
  - presets
  - _self_

input: ???
output: ???
method: unfolded
checkpoint: null
compile: false
options: {}  # of the method, as in options.alpha=0.95
noise_var: null  # replaces the file's; with neither, a learning method estimates it
keys: {Y: null, P: null, H: null, noise_var: null, missing: null}  # the names in your file
axes: null  # sionna, sionna_ofdm, quadriga, matlab, or a list such as [rx,pilot,time]
sounding: {pilots: 32, snr_db: 15, fixed_pilots: false, seed: 0}  # for a file of channels alone

hydra:
  sweep:
    dir: outputs/track
  help:
    template: |
      unfolded-bdd-track: estimate the channel in a .npz, .npy, .mat or HDF5 file.

      The file holds Y [trial, time, rx, pilot] and P [trial, time, tx, pilot], and optionally
      noise_var, missing and the true H. A file with H alone is sounded with simulated pilots.
      The output (.npz, .mat or .h5) holds H_hat, error_variance and the parameters per block.

      Examples:
        unfolded-bdd-track input=pilots.npz output=estimate.npz
        unfolded-bdd-track input=drive.mat output=estimate.mat method=adaptive keys.Y=log/received
        unfolded-bdd-track input=coeff.mat output=estimate.h5 axes=quadriga sounding.snr_db=10
        unfolded-bdd-track input=pilots.npz output=estimate.npz method=bdd_vamp options.alpha=0.95

      Methods: unfolded, adaptive, bdd_vamp_em, bdd_vamp, em_vamp, vamp, amp_si, sbl, kf_ml,
      genie_kalman. Override any setting below as key=value, or from a file with config=FILE.yaml.

      $CONFIG
