defaults: [uma, _self_]

source: cdl
model: C  # A to E
delay_spread: 200e-9
