defaults: [base, _self_]

source: file  # rx and tx are the file's own
path: ???
key: null  # the channel's name in the file, if it is not H
subcarriers: ${oc.select:file_subcarriers,null}  # all, in the experiments that train wideband
axes: null  # a preset or a list of axis names
split: [0.6, 0.2, 0.2]  # shares of the trials for training, validation and test, in file order
split_by: null  # trial or time; null is by trial, except that training cuts too few trials in time
