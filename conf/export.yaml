defaults:
  - common
  - presets
  - _self_

output: ???
method: unfolded  # or adaptive
checkpoint: null
options: {}  # of the method, as in options.layers=4
trials: 1  # streams that are tracked together
rx: 4
tx: 64
pilots: 32

hydra:
  sweep:
    dir: outputs/export
  help:
    template: |
      unfolded-bdd-export: write one block's step as an AOTInductor package, for C++ or Python.

      It writes FILE.pt2, the step, and FILE.start.pt2, which makes the first state. They run on
      this kind of CPU, with this version of torch or libtorch.

      Example:
        unfolded-bdd-export method=unfolded output=tracker.pt2 rx=4 tx=64 pilots=32

      Override any setting below as key=value, or with config=FILE.yaml.

      $CONFIG
