defaults:
  - common
  - _self_

model: ???  # a run folder or a model file
stimuli: ???  # a folder of images, an image, or file[:variable]
out: predictions.npy  # or a .csv or .tsv file
fps: null  # of a film that is a folder or an array; null: as in the run
onsets: 0.0  # seconds from a run's start to its film's
tables: null  # those that went beside the run's stimuli, as in {clip:clip.csv}
devices: null  # processes on each machine that share the work; null: one, or those of torchrun
stimulus_axis: null  # null, here and for the next two: as in the run
image_shape: null  # [height,width] of flattened images
image_order: null  # C or F
groups: null  # for a time series, each row's run; null: one run
resize: null  # null: image files are brought to the model's size, and arrays are if the run's were

hydra:
  help:
    app_name: predict
    header: |
      Predict the responses to stimuli (a folder of images, or file[:variable]) with a run folder's model.
