# @package _global_
# A BIDS study. A key that has only one choice can stay null.
bids: null  # fMRIPrep's output folder, or the raw data set that has it under derivatives
subject: null  # for betas also all, or a list such as [01,02]: each into a folder of its own
task: null  # one, or a list
session: null  # one, or a list such as [1,2]; null: all
space: null  # such as fsaverage5, fsLR, T1w or MNI152NLin2009cAsym:res-2
exclude: null  # runs to leave out, such as [ses-2_run-3]
raw: null  # the raw data set, for the events; null: looked for around bids
strategy: null  # of confounds: simple, scrubbing, compcor, ica_aroma or none; null: simple, where it helps
max_displacement: 0.5  # mm; volumes with more head motion are censored; null: none are
