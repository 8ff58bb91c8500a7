# The V1 energy of Kay et al. (2013), for head=cascade.
_target_: brainenc.features.OrientedEnergy
resolution: 150  # larger images shrink to this
frequencies: null  # cycles per image, one a scale; null: one at 4 px a cycle
n_orientations: 8
bandwidth: 1.0  # octaves
padding: 0.1
pixel_range: null  # [black,white]; null: from the training stimuli
field_of_view: ${oc.select:data.field_of_view,null}  # degrees
