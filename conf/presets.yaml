# Named variants of methods, for `method=` and `methods=[...]`. Add your own, or give a method
# options as trackers.bdd_vamp_em.damping=0.5.
trackers:
  element: {method: unfolded, extrinsic: element}  # slower, and better with scarce pilots
  smoothed: {method: unfolded, smooth: true}  # from the whole recording, so not causal
  paper_literal:  # BDD-VAMP-EM exactly as published; it often diverges
    method: bdd_vamp_em
    damping: 1.0
    adaptive_damping: false
    extrinsic: global
    components: null
    repetition_guard: false
