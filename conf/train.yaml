defaults:
  - common
  - data: bdd
  - trainer: cpu
  - _self_
  - model: unfolded
  - experiment: null

output_dir: ${oc.env:UNFOLDED_BDD_RUN,outputs/train/${now:%Y-%m-%d_%H-%M-%S}}
resume: true  # continue output_dir's last.ckpt if there is one; or a checkpoint's path; or false
seed: 0
benchmark: bdd_vamp_em
batch_size: 16
interleave: 1  # batches whose windows take turns, so that no kind of data has many steps in a row
unknown_noise: 0  # share of the batches in which the tracker must estimate the noise
forecast: false  # true trains only the forecaster of wideband, as experiment=forecast does
acquisition: false  # true trains only its acquisition layers, as experiment=acquisition does
trials:
  train: 256  # new ones in every epoch
  validation: 16
  test: 50
trainer:
  max_epochs: 5
optimiser:
  learning_rate: 0.01
  decay: 0.55  # factor on the learning rate per epoch
  window: 10  # blocks per step of truncated backpropagation
  clip: 0.5  # any other key goes to the optimiser, which is Adam unless it names a _target_
loss: {}  # arguments of parts.LogTnrmse, or the _target_ of your own

hydra:
  help:
    template: |
      unfolded-bdd-train: train a tracker and compare it with analytic BDD-VAMP-EM.

      Examples:
        unfolded-bdd-train output_dir=run                    # unfolded; repeat it to resume
        unfolded-bdd-train experiment=smoke output_dir=try   # seconds, to check a set-up
        unfolded-bdd-train experiment=adaptive output_dir=run
        unfolded-bdd-train experiment=wideband output_dir=run
        unfolded-bdd-train experiment=compact output_dir=run
        unfolded-bdd-train model=adaptive data=file data.path=coeff.mat data.axes=quadriga
        unfolded-bdd-train model=site data=file data.path=channels.mat
        unfolded-bdd-train experiment=own_part model.denoiser._target_=my_parts.RunningWiener
        unfolded-bdd-train trainer=ddp trainer.devices=2
        unfolded-bdd-train config=my_settings.yaml

      It writes checkpoints/best.ckpt, checkpoints/last.ckpt, tracker.ckpt, metrics.json and
      TensorBoard events to output_dir. Override any setting below as key=value.

      $CONFIG
