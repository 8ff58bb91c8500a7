# @package _global_
# Raw runs under moving apertures, for population receptive fields; see docs/receptive-fields.md.
defaults:
  - override /features: maps
  - override /head: prf

data:
  _target_: brainenc.data.load_retinotopy
  apertures: ???  # a folder of images, an array or a NIfTI file; one for all runs, or a list with one for each
  bold: null  # a file for each run, as a list or a pattern
  bids: null  # instead of bold; this and the next seven keys are those of brainenc betas
  subject: null
  task: null
  session: null
  space: null
  exclude: null
  strategy: null
  max_displacement: 0.5
  field_of_view: null  # degrees across the apertures' longer side
  fps: null  # apertures a second; null: one a volume
  tr: null  # seconds; null: from the files
  reference_time: null  # seconds into a volume that it stands for; null: as the files say, or else its middle
  drift_degree: 3
  mask: null
  rois: null
  roi_names: null
  resample: false
  image_size: null  # null: apertures over 100 px shrink to 64
  background: null  # the value of a blank pixel, if that is not 0
  aperture_order: null  # of an array or NIfTI file: rows (from the top, then columns) or xy (y upward)
  simulated: false
  name: retinotopy
