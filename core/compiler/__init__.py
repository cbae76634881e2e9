"""From torch code to machine code.

`tracer` runs a torch function on one sample and records it as a `graph` of scalar operations. `program` is what a
printer implements, and lays a graph out inside hand-written loops. `llvm`, `warp` and `casadi` print.
"""
