# Apertures or contrast maps, unchanged, for head=prf or head=soc.
_target_: brainenc.features.Maps
field_of_view: ${oc.select:data.field_of_view,null}  # degrees
