"""All of Ray, and SLURM: starting or joining a cluster, feeding its actors, and sending them the model.

No other folder imports Ray.
"""
