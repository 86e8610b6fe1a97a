defaults:
  - common
  - presets
  - data: bdd
  - trainer: cpu
  - _self_
  - experiment: null

# The same command reuses the folder's finished points.
output_dir: outputs/evaluate/comparison
methods: [unfolded, bdd_vamp_em]
reference: bdd_vamp_em  # of the paired differences
checkpoint: null  # replaces the shipped one of the method that it was trained for
compile: false
known_noise: true  # false makes the learning methods estimate the noise variance
ahead: 0  # scores the forecast of the block this far ahead
smooth: false  # true smooths every method with a memory; so does smooth in an entry of trackers
seed: 1
trials: 50
score_from: 0  # the first block that counts
search_trials: 10  # validation trials, for a tracker with a `search`
batch_size: 50
studies: {}  # none: one comparison at the data's own settings
scenarios: {}  # studies with a measure of their own; see evaluation/scenarios/
shard: 0
shards: 1

hydra:
  help:
    template: |
      unfolded-bdd-evaluate: compare trackers on identical channels, with figures.

      Examples:
        unfolded-bdd-evaluate                                 # unfolded against BDD-VAMP-EM
        unfolded-bdd-evaluate experiment=quick                # the paper's SNR figure, few trials
        unfolded-bdd-evaluate experiment=paper_snr output_dir=snr
        unfolded-bdd-evaluate checkpoint=run/tracker.ckpt data.snr_db=5 trials=20
        unfolded-bdd-evaluate data=file data.path=channels.npy 'methods=[adaptive,bdd_vamp_em]'
        unfolded-bdd-evaluate -m hydra/launcher=joblib experiment=paper_snr shards=2 shard=0,1

      Experiments: quick, paper_snr, paper_beta, depth, pilots, mismatch, realistic, ablation,
      unknown_noise, adc, wideband, first_block, srs, impairments, forecast, forecast_benchmark,
      link, sionna_bench. Each writes trials.csv, summary.json, PNG and PDF figures and
      TensorBoard events. Override any setting below as key=value, or with config=FILE.yaml.

      $CONFIG
