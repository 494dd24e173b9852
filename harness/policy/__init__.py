"""A user's ADR policy, and the process in which it runs. Nothing here may import from
`analytic`, whose models are slow to load, since each run starts such a process."""
