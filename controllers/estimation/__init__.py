"""What an agent makes of what it hears."""

PART = "the radio's memory"
