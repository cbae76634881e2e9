"""The toolbox, which knows nothing of drones: errors, checked parameters, text, threads, and compiled code."""
