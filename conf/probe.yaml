defaults:
  - common
  - report
  - _self_

model: ???  # a run folder or a model file
out: runs/probe_${started:}
field_of_view: null  # degrees across the longer side; null: the model's, or else lengths are image sides
threshold: 0.1  # voxels with a coefficient of determination above it are summarised
voxels: null  # to portray, as numbers from 0 or as names, such as [717]; null: the best
n_positions: 32  # of the point, along the longer side

n_exciting: 8  # the best voxels that get their most exciting image
contrast: null  # its budget, as a share of the pixel range; null: the training images' median
n_steps: 200  # of gradient descent, there and for reconstructions

held_out: true  # false: no shifts and no reconstructions
shifts: null  # a list; null: 2, 4, 8 and 16 % of the longer side
candidates: null  # further distractors for the shifted images; null: the run's
run_candidates: true  # false: leave out the run's
match_training: null  # null: as in the run
n_reconstructions: 24
smoothness: 1.0  # the prior's amplitudes fall as frequency ** -smoothness
n_voxels: null  # for identification and reconstruction; null: as in the run

stimuli: null  # null: the run's own held-out stimuli and responses, read again as its config says
responses: null  # these, and the stimuli, are treated as in the run unless the keys below say otherwise
zscore_runs: null  # false: the responses are z-scored already
detrend: null  # false: they are detrended already
stimulus_axis: null
image_shape: null
image_order: null
groups: null
transpose_responses: null
resize: null
seed: 0

hydra:
  help:
    app_name: probe
    header: |
      Show a fitted model points, gratings, noise and shifted images, and invert it by gradient descent.
