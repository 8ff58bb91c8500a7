# @package _global_
# The second-order contrast model against its parts; see docs/papers/kay2013.md. For the public data add data=kay2013.
defaults:
  - override /features: oriented_energy
  - override /head: cascade
  - override /data: soc_simulated

voxels:
  areas: [V1, V2, V3, hV4]
  n_best: 10

experiment:
  paper: Kay et al. (2013)
  models:
    soc: {}
    css:
      head: {model: css}
    dn:
      head: {model: dn}
    cc:
      head: {model: cc}
    lso:
      head: {model: lso}
    fsp:
      head: {model: fsp}
    no_normalisation:
      head: {model: no_normalisation}
    no_second_order:
      head: {model: no_second_order}
    no_compression:
      head: {model: no_compression}
  comparison:
    score: r2_relative_to_zero
    threshold: 0.1
    rule: correlation
    pairs:
      - [soc, css]
      - [css, dn]
      - [dn, cc]
      - [soc, lso]
      - [soc, fsp]
      - [soc, no_normalisation]
      - [soc, no_second_order]
      - [soc, no_compression]
  published:
    data: [brainenc.data.load_kay2013]
    caveat: The paper's medians are over three subjects, and a data set holds one.
    figures:
      - {measure: explainable_variance, model: soc, roi: V1, value: 88}
      - {measure: explainable_variance, model: soc, roi: V2, value: 92}
      - {measure: explainable_variance, model: soc, roi: V3, value: 89}
      - {measure: explainable_variance, model: soc, roi: hV4, value: 84}
