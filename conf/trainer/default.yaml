max_steps: null  # null: 100, or 2000 for the joint objective
checkpoints: ${out}/checkpoints  # the same command with the same out resumes; null: none
logger: csv  # tensorboard, null, or a config with a _target_
callbacks: []  # configs with a _target_
precision: 32-true  # or 64-true, bf16-mixed, 16-mixed
devices: 1  # processes for the tuning alone; the key devices shares the whole run
strategy: auto  # ddp and ddp_spawn mean the same
gradient_clip_val: null
gradient_clip_algorithm: null  # norm or value; null: norm
