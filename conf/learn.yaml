defaults:
  - features: sparse_coder
  - common
  - report
  - _self_

images: ???  # a folder of images of any sizes, or file[:variable]
out: runs/coder_${started:}
stimulus_axis: 0
seed: 0
devices: null  # processes on each machine that share the work; null: one, or those of torchrun

hydra:
  help:
    app_name: learn
    header: |
      Learn a sparse coder from unlabelled images. Use it with: brainenc fit features=saved_coder features.path=OUT
