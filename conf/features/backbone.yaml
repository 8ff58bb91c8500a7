# The inner layers of a pretrained network.
_target_: brainenc.features.Backbone
model: resnet18  # torchvision's name; timm's, as in timm/resnet50.a1_in1k; or a Hugging Face name or folder
layers: null  # such as [layer1,layer2]; null: three middle ones
weights: DEFAULT  # the download; or a local file; or random, for an untrained control
max_features: 4096  # of each layer
reduction: pool  # or project
input_size: null  # px; null: that of the network's training; timm's keep a smaller image's size; or [least,most]
grid: null  # cells along a map's shorter side, instead of max_features
zooms: [1.0]  # factors on input_size to average the maps over
exponent: 1.0  # 0.5 compresses large activations
frozen: false  # true: finetune leaves the network alone
seed: ${seed}
