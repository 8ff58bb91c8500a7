# Your own nn.Module, from a file in the working folder or an installed package. Add its arguments: +features.width=8
_target_: ???  # such as my_file.MyNetwork
