# One Slurm array task per job. Needs the slurm extra; set your partition and gres.
defaults:
  - submitit_slurm
timeout_min: 60
cpus_per_task: 4
mem_gb: 8
array_parallelism: 64
