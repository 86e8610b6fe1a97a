# @package _global_
# Evaluation: coarse ADCs. `bussgang` is `unfolded`, taking their distortion for noise.
output_dir: outputs/evaluate/adc
methods: [bussgang, unfolded, bdd_vamp_em, bdd_vamp]
reference: bussgang
trials: 20
data: {snr_db: 25}
studies:
  adc:
    title: The paper's process at 25 dB
    over:
      pilots: [32, 128]
      adc_bits: [1, 2, 3, 4]
