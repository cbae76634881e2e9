"""One file for each method that has code of its own."""

PART = "the controller"
