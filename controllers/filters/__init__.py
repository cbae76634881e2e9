"""Safety filters, which stand in front of any controller."""

PART = "the filters"
