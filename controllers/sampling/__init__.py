"""The path-integral core: its problems, cost terms, estimates and back ends."""

PART = "the sampler"
