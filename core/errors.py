"""The exceptions that mean "the input is wrong", as opposed to "the program is wrong"."""


class InputError(ValueError):
    """A bad key, value or file. The command line prints its message with no traceback."""


class NotApplicable(InputError):
    """A method cannot take this kind of problem at all. Tables show that as "not applicable", never as a rate."""
