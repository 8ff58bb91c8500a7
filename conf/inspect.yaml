defaults:
  - fit
  - _self_

out: runs/inspect_${started:}

hydra:
  help:
    app_name: inspect
    header: |
      Show how the data were understood, without fitting. It takes the keys of fit, and uses those of data.
