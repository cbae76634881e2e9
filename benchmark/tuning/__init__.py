"""The search for a controller's settings: its space, its objective, the study, and the config that it writes."""
