defaults:
  - common
  - _self_

out: study  # a new folder
task: images  # photographs and bars; or films
seed: 0
n_subjects: 1  # who differ in their maps, tuning and noise

hydra:
  help:
    app_name: simulate
    header: |
      Write a small simulated BIDS study with fMRIPrep's derivatives, to try the other commands on.
