defaults:
  - common
  - presets
  - _self_

output: ???
method: unfolded  # or adaptive, wideband or compact
checkpoint: null
options: {}  # of the method, as in options.layers=4
trials: 1  # streams that are tracked together
rx: 4
tx: 64
pilots: 32  # null: there is no P, and Y is a noisy estimate of the channel
subcarriers: null  # their number if they are evenly spaced, or else their frequencies
comb: 1  # only every so many subcarriers are ever sounded, from the first
kinds: [whole, search, beams, partial, partial_beams]  # shortcuts for a band; fewer build sooner

hydra:
  sweep:
    dir: outputs/export
  help:
    template: |
      unfolded-bdd-export: write one block's step as an AOTInductor package, for C++ or Python.

      It writes FILE.pt2, the step, and FILE.start.pt2, which makes the first state. wideband also
      gets a faster step for each usual kind of block. They run on this kind of CPU, with this
      version of torch or libtorch.

      Examples:
        unfolded-bdd-export method=wideband output=srs.pt2 subcarriers=48 rx=64 tx=2 pilots=null
        unfolded-bdd-export method=unfolded output=tracker.pt2 rx=4 tx=64 pilots=32

      Override any setting below as key=value, or with config=FILE.yaml.

      $CONFIG
