# One Slurm array task per job. Needs the slurm extra; set your partition and gres.
defaults:
  - submitit_slurm
timeout_min: 60
max_num_timeout: 20 # times that a job is requeued at its time limit, to go on from its checkpoint
cpus_per_task: 4
mem_gb: 8
array_parallelism: 64
