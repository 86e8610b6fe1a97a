defaults: [uma, _self_]

source: cdl
model: C  # A to E
