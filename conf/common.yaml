# @package _global_
# What every command shares.
device: auto  # or cpu, cuda, cuda:1, mps
memory: 256MiB  # for the temporaries of one chunk of work
overwrite: false

hydra:
  help:
    template: |
      usage: brainenc ${hydra.help.app_name} [-m] [key=value ...]

      ${hydra.help.header}
      These are the keys and their values. With -m, key=a,b runs once for each value.

      $CONFIG
