# The inner layers of a torchvision classification or segmentation model.
_target_: brainenc.features.Backbone
model: resnet18
layers: [layer1, layer2, layer3]
weights: DEFAULT  # torchvision's download; or a local file; or random, for an untrained control
max_features: 4096  # of each layer
reduction: pool  # or project
input_size: null  # px; null: the size that the network was trained on
frozen: false  # true: finetune leaves the network alone
seed: ${seed}
