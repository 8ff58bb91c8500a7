# @package _global_
# BOLD runs under films; see docs/films.md.
defaults:
  - override /features: motion_energy

data:
  _target_: brainenc.data.load_films
  films: null  # for each run a video, a folder of frames or an array; as a list or a pattern
  responses: null  # a file for each run
  fps: null  # of folders and arrays; a video has its own timestamps
  onsets: 0.0  # seconds from a run's start to its film's; one, or one for each run
  tr: null  # seconds; null: from the files
  delays: null  # in volumes; null: all from 2 to 8 s
  resampling: mean  # over each volume; or lanczos
  test: null  # runs to hold out, as [5,6] or a pattern of file names; null: cross-validate
  spaces: {}  # further features with a file for each run, as in +data.spaces.sound='sound/*.npy'
  space_rates: {}  # their samples a second, as in +data.space_rates.sound=10; otherwise a row a volume
  image_size: null  # null: 96 px high
  background: null  # the pixel value of the screen without a film; null: mid-grey
  max_rest: null  # seconds by which a film may end before its run; null: 5 % of the run
  bids: null  # instead of responses; without films, the events' stim_file names the clips
  subject: null
  task: null
  session: null
  space: null
  exclude: null
  strategy: null
  max_displacement: 0.5
  stimuli: null  # the folder from which stim_file counts; null: the raw data set's
  mask: null
  rois: null
  roi_names: null
  resample: false
  transpose_responses: false  # true for matrices of voxels x volumes
  detrend: 3  # the degree of each run's polynomial
  zscore_runs: true
  detect_repeats: true  # recognise films that come again
  field_of_view: null  # degrees across the longer side
  simulated: false
  name: films
