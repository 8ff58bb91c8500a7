# @package _global_
# What every command shares. brainenc writes its own outputs, so Hydra's folders and logs are off.
defaults:
  - override /hydra/job_logging: none
  - override /hydra/hydra_logging: none
  - _self_

device: auto  # or cpu, cuda, cuda:1, mps
overwrite: false

hydra:
  output_subdir: null
  job:
    chdir: false
  run:
    dir: ${oc.env:BRAINENC_SCRATCH,.}
  sweep:
    dir: ${oc.env:BRAINENC_SCRATCH,.}
    subdir: .
  help:
    template: |
      usage: brainenc ${hydra.help.app_name} [-m] [key=value ...]

      ${hydra.help.header}
      These are the keys and their values. With -m, key=a,b runs once for each value.

      $CONFIG
