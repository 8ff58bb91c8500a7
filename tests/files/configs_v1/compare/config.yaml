# The responses of this run are simulated.
device: auto
memory: 256MiB
overwrite: false
runs:
- ridge
- lasso
out: compare
score: coefficient_of_determination
threshold: null
pairs: null
rule: correlation
seed: 0
