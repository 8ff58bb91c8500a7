# Divisively normalised contrast maps, for head=soc.
defaults:
  - oriented_energy
  - _self_

_target_: brainenc.features.ContrastEnergy
r: 1.0
s: 0.5
normalise: true
