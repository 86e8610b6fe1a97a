defaults: [uma, _self_]

source: umi
