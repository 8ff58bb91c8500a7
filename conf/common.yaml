# @package _global_
# What every command shares.
device: auto  # or cpu, cuda, cuda:1, mps
memory: null  # such as 1GB: for one chunk of work, and larger features stay on disk; null: by the machine
overwrite: false

hydra:
  help:
    template: |
      usage: brainenc ${hydra.help.app_name} [-m] [key=value ...]

      ${hydra.help.header}
      These are the keys and their values. With -m, key=a,b runs once for each value.

      $CONFIG
