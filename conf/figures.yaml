defaults:
  - common
  - _self_

folder: ???  # that fit, finetune, compare or group wrote; for other commands, give them figures=pdf
out: runs/figures_${started:}
format: pdf  # or svg, png
width: double  # or single: a journal's columns; or millimetres
view: null  # draw all maps as sides, flat or occipital; null: as in the report
anatomy: null  # to draw maps on: an anatomical image, or a mesh for each hemisphere; null: that of the data

hydra:
  help:
    app_name: figures
    header: |
      Write the figures of a saved result for print, with editable text and the table behind each.
