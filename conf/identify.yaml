defaults:
  - common
  - _self_

model: ???  # a run folder or a model file
stimuli: null  # null: the run's own test set
responses: null
fps: null  # of a film that is a folder or an array; null: as in the run
onsets: 0.0  # seconds from a run's start to its film's
tables: null  # those that went beside the run's stimuli, as in {clip:clip.csv}
candidates: null  # a folder of images or an array of further distractors
run_candidates: true  # without candidates, take the run's own; false: none
out: runs/identify_${started:}
groups: null  # each row's run, for a time series or z-scoring; null: each file of responses is a run
transpose_responses: null  # null: told from the shapes
seed: 0

# For these, null means as in the run.
n_voxels: null
rank_by: null
among_targets: null
match_training: null
average_repeats: null
zscore_runs: null  # false: the responses are z-scored already
detrend: null  # false: they are detrended already
stimulus_axis: null
image_shape: null  # [height,width] of flattened images
image_order: null  # C or F
resize: null  # image files are brought to the model's size in any case, unless this is false

hydra:
  help:
    app_name: identify
    header: |
      Tell which stimulus evoked each row of responses. Without stimuli and responses, the run's test set is used.
