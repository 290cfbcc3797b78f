"""What the converter raises and warns."""


class ConversionError(ValueError):
    """The model cannot be converted. The message names the cause."""


class ConversionWarning(UserWarning):
    """The model converted, but is slower or less accurate than its author would expect."""
