# Ridge on feature maps pooled under one Gaussian field a voxel.
_target_: brainenc.heads.ReceptiveFieldRidge
alphas: null  # a list to choose from, or one penalty
n_centres: null  # along the longer side; null: two for a cell of the finest map, up to 26
sizes: null  # a list of standard deviations; null: from half a cell to 0.4 of the side
field_of_view: ${oc.select:data.field_of_view,null}  # degrees; null: the features', or else lengths are in image sides
cv: auto  # evidence or kfold; auto: kfold if there are repeats or groups, else evidence
n_folds: 5
scaling: zscore  # of the pooled channels; or capped, none
