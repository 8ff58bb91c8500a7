defaults:
  - common
  - _self_
  - features: null

model: null  # a run folder or a model file; or choose features= instead, which are fitted to these stimuli
features: null
stimuli: ???  # a folder of images, an image, or file[:variable]
out: features.npy  # or a .csv or .tsv file
seed: 0
devices: null  # processes on each machine that share the work; null: one, or those of torchrun
fps: null  # of a film that is a folder or an array; null: as in the run
onsets: 0.0  # seconds from a run's start to its film's
tables: null  # those that went beside the run's stimuli, as in {clip:clip.csv}
stimulus_axis: null  # null, here and for the next two: as in the run
image_shape: null  # [height,width] of flattened images
image_order: null  # C or F
groups: null  # for a time series, each row's run; null: one run
resize: null  # null: image files are brought to the model's size, and arrays are if the run's were

hydra:
  help:
    app_name: export
    header: |
      Write any model's features of some stimuli, with a name for each.
