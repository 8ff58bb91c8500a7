# Subject 1 of vim-1 as Neuromatch Academy prepared it; downloaded once.
_target_: brainenc.data.load_neuromatch
areas: null  # such as [V1,V2,V3]
image_size: null
field_of_view: 20
