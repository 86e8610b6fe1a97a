# @package _global_
# Training: the shipped weights of `unfolded` with one extrinsic variance per element.
model: {extrinsic: element}
trials: {train: 128, validation: 16, test: 16}
trainer: {max_epochs: 4}
