# @package _global_
# Evaluation: what training buys at each depth.
output_dir: outputs/evaluate/depth
methods: [no_damping, untrained, best_constant, unfolded, element_untrained, element, bdd_vamp]
reference: best_constant
trackers:
  untrained: {method: unfolded, trained: false}
  element_untrained: {method: unfolded, extrinsic: element, trained: false}
  no_damping: {method: unfolded, trained: false, damping: 1.0, adaptive_damping: false}
  best_constant:
    method: unfolded
    trained: false
    search:
      damping: [0.6, 0.7, 0.8, 0.9, 0.95, 1.0]
studies:
  depth:
    over:
      layers: [1, 2, 3, 4, 6, 8]
