# Human V1 responses to ten binary figures (Miyawaki et al. 2008).
_target_: brainenc.data.load_miyawaki
